"""Vectors for Numba, in plain LLVM code that names no instruction set and so compiles for any processor.

`Bits` holds one bit for each flip of a block, and takes `&`, `|`, `^` and `~`. `Sums` holds a 32-bit
integer for each flip in one of the block's `PARTS`.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

Words = NDArray[np.uint64]
Integers = NDArray[np.int32]


def _target_features() -> str:
    """The instruction sets that Numba compiles for: the host's, unless its environment names others."""
    named: str | None = getattr(config, "CPU_FEATURES", None)
    try:
        return binding.get_host_cpu_features().flatten() if named is None else named
    except RuntimeError:  # LLVM cannot tell on some systems.
        return ""


BLOCK = 512
"""Flips that run together."""
GROUP = 4 if "+avx512f" in _target_features() else 3
"""Terms that are added in one step, from a register with all their subsets' sums. No result depends on it."""
LANES = 2**GROUP
_WIDTH = BLOCK // (32 * LANES)  # Registers in one value of `Bits`.
PARTS = 4 * _WIDTH

_GOLDEN, _MIX_1, _MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_BITS, _REGISTER = ir.VectorType(_I64, BLOCK // 64), ir.VectorType(_I32, LANES)


class _VectorType(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name=name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        vector = _BITS if kind.name == "Bits" else ir.ArrayType(_REGISTER, 8)
        super().__init__(manager, kind, vector)  # type: ignore[no-untyped-call]


bits_type, _sums = _VectorType("Bits"), _VectorType("Sums")
_index, _integers = types.intp, types.CPointer(types.int32)


def new_bits(count: int) -> Words:
    """Room for `count` values of `Bits`, one to a row, aligned as vectors must be."""
    words = np.empty((count + 1) * _BITS.count, np.uint64)
    start = -words.ctypes.data % (BLOCK // 8) // 8
    return words[start : start + count * _BITS.count].reshape(count, _BITS.count)


def operation(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that emits LLVM code callable from Numba."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return emit(builder, *values) or context.get_dummy_value()

        @wraps(emit)  # Numba reads the argument names, with its typing context in the builder's place.
        def typer(*_: Any) -> Any:
            return signature, generate

        return intrinsic(typer)

    return decorate


def _define(symbol: Any, instruction: str, operands: int) -> None:
    def typer(first: Any, second: Any = bits_type) -> Any:
        return bits_type if first == second == bits_type else None

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    type_callable(symbol)(lambda _: typer)
    lower_builtin(symbol, *[_VectorType] * operands)(generate)


_define(operator.and_, "and_", 2)
_define(operator.or_, "or_", 2)
_define(operator.xor, "xor", 2)
_define(operator.invert, "not_", 1)


def _splat(builder: Any, value: Any, kind: Any) -> Any:
    if value.type != kind.element:
        value = builder.trunc(value, kind.element)
    first = builder.insert_element(kind(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, kind.count)(None))


def _all(kind: Any, value: int) -> Any:
    return kind([value] * kind.count)


def _register(builder: Any, start: Any, number: Any) -> Any:
    return builder.gep(builder.bitcast(start, _REGISTER.as_pointer()), [number])


@operation(bits_type(_index))
def every(builder: Any, bit: Any) -> Any:
    """The lowest bit of `bit`, for every flip."""
    return _splat(builder, builder.neg(builder.and_(bit, _I64(1))), _BITS)


@operation(types.boolean(bits_type))
def any_set(builder: Any, bits: Any) -> Any:
    whole = ir.IntType(BLOCK)
    return builder.icmp_unsigned("!=", builder.bitcast(bits, whole), whole(0))


@operation(bits_type(types.uint64, _index, _index))
def draw(builder: Any, key: Any, inversion: Any, block: Any) -> Any:
    """A block of the SplitMix64 stream from `key`. `inversion` is 0, or -1 to invert it."""
    steps = _BITS([(n + 1) * _GOLDEN % 2**64 for n in range(_BITS.count)])
    start = _splat(builder, builder.mul(block, _I64(_BITS.count * _GOLDEN % 2**64)), _BITS)
    state = builder.add(_splat(builder, key, _BITS), builder.add(start, steps))
    for shift, factor in ((30, _MIX_1), (27, _MIX_2)):
        state = builder.mul(builder.xor(state, builder.lshr(state, _all(_BITS, shift))), _all(_BITS, factor))
    state = builder.xor(state, builder.lshr(state, _all(_BITS, 31)))
    return builder.xor(state, _splat(builder, inversion, _BITS))


@operation(types.void(_integers, _integers, _index))
def tabulate(builder: Any, tables: Any, weights: Any, group: Any) -> None:
    """Write the sums of all the subsets of a group's weights."""
    table = _REGISTER(None)
    for term in range(GROUP):
        weight = builder.load(
            builder.gep(weights, [builder.add(builder.mul(group, _I64(GROUP)), _I64(term))])
        )
        members = _REGISTER([-(subset >> term & 1) for subset in range(LANES)])
        table = builder.add(table, builder.and_(_splat(builder, weight, _REGISTER), members))
    builder.store(table, _register(builder, tables, group), align=4)


@operation(_sums())
def no_sums(builder: Any) -> Any:
    return ir.ArrayType(_REGISTER, 8)(None)


@operation(_sums(_sums, types.CPointer(bits_type), _integers, _index, _index))
def add_group(builder: Any, sums: Any, masks: Any, tables: Any, group: Any, part: Any) -> Any:
    """For each flip in the part, add the weights of the group's terms whose mask has the flip's bit.

    A part has every fourth bit in one register's width of a mask. That leaves room to lay the group's masks
    over each other, so that every four bits name a subset.
    """
    first = builder.add(builder.mul(group, _I64(GROUP * _WIDTH)), builder.lshr(part, _I64(2)))
    phase, subsets = _splat(builder, builder.and_(part, _I64(3)), _REGISTER), _REGISTER(None)
    for term in range(GROUP):
        mask = builder.load(_register(builder, masks, builder.add(first, _I64(term * _WIDTH))))
        own = builder.and_(builder.lshr(mask, phase), _all(_REGISTER, 0x11111111))
        subsets = builder.or_(subsets, builder.shl(own, _all(_REGISTER, term)))
    table = builder.load(_register(builder, tables, group), align=4)
    for nibble in range(8):
        chosen = builder.and_(builder.lshr(subsets, _all(_REGISTER, 4 * nibble)), _all(_REGISTER, LANES - 1))
        # LLVM makes one permutation of this, where the processor has one.
        found = _REGISTER(ir.Undefined)
        for lane in map(_I32, range(LANES)):
            value = builder.extract_element(table, builder.extract_element(chosen, lane))
            found = builder.insert_element(found, value, lane)
        sums = builder.insert_value(sums, builder.add(builder.extract_value(sums, nibble), found), nibble)
    return sums


@operation(types.void(_sums, _integers, _index))
def add_to(builder: Any, sums: Any, out: Any, part: Any) -> None:
    """Add a part's sums to a block of integers that holds flip 32a + b at 16b + a."""
    first = builder.add(builder.mul(builder.and_(part, _I64(3)), _I64(_WIDTH)), builder.lshr(part, _I64(2)))
    for nibble in range(8):
        to = _register(builder, out, builder.add(first, _I64(4 * nibble * _WIDTH)))
        total = builder.add(builder.load(to, align=4), builder.extract_value(sums, nibble))
        builder.store(total, to, align=4)
