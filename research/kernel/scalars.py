"""Single instructions on numbers. Numba compiles `min`, `max` and `int` as functions, once for each type."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tailedge.research.kernel.simd import operation


def _chooser(comparison: str) -> Any:
    def choose(context: Any, first: Any, second: Any) -> Any:
        kind = context.unify_types(types.unliteral(first), types.unliteral(second))

        def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
            return builder.select(compare(comparison, *values), *values)

        return kind(kind, kind), generate

    return intrinsic(choose)


minimum, maximum = _chooser("<"), _chooser(">")


@operation(types.int64(types.float64))
def truncate(builder: Any, value: Any) -> Any:
    return builder.fptosi(value, ir.IntType(64))


@operation(types.int64(types.float64))
def ordinal(builder: Any, value: Any) -> Any:
    """A float's bits as an integer. Among positive floats it counts upward, about as the logarithm does."""
    return builder.bitcast(value, ir.IntType(64))
