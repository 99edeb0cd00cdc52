"""Bare pointers and single instructions for Numba.

An array costs a reference count at every call and a test for negative indices at every read. The kernel
allocates nothing, so it takes its arrays as pointers, which index alike and compile in far less time.
Numba also compiles `min`, `max` and `int` as functions, once for each type, so these have stand-ins.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tailedge.research.kernel.simd import bits_type, operation

_generic: Callable[[Callable[..., Any]], Any] = intrinsic


def _pointer_type(array: Any) -> Any:
    return types.CPointer(bits_type if (array.dtype, array.ndim) == (types.uint64, 2) else array.dtype)


@_generic
def pointers(_: Any, arrays: Any) -> Any:
    """A named tuple of C-ordered arrays, with a pointer for each. Rows of `simd.new_bits` are read whole."""
    if any(array.layout != "C" for array in arrays):
        return None
    result = types.BaseTuple.from_types([_pointer_type(array) for array in arrays], arrays.instance_class)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        fields = [
            builder.bitcast(
                context.make_array(array)(context, builder, value).data, context.get_value_type(to)
            )
            for array, value, to in zip(arrays, _items(builder, values[0]), result, strict=True)
        ]
        return context.make_tuple(builder, result, fields)

    return result(arrays), generate


@_generic
def address(_: Any, array: Any, at: Any) -> Any:
    """A pointer to element `at` of a pointer or a C-ordered array, or to row `at` of a matrix."""
    if getattr(array, "layout", "C") != "C":
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, offset = values
        if isinstance(array, types.Array):
            parts = context.make_array(array)(context, builder, start)
            start = parts.data
            for length in _items(builder, parts.shape)[1:]:
                offset = builder.mul(offset, length)
        return builder.gep(start, [offset])

    return types.CPointer(array.dtype)(array, types.intp), generate


@operation(types.void(types.CPointer(types.float64), types.intp))
def prefetch(builder: Any, values: Any, at: Any) -> None:
    """Start bringing a value into the cache, without waiting for it."""
    read, second_level, data = map(ir.IntType(32), (0, 2, 1))
    kind = ir.FunctionType(ir.VoidType(), [values.type, read.type, read.type, read.type])
    function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    builder.call(function, [builder.gep(values, [at]), read, second_level, data])


def _items(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_value(values, at) for at in range(len(values.type))]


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
