"""A *quad*: four numbers that the processor adds or multiplies in one instruction.

numba vectorises a loop along its rows, which a gather or a scatter by level forbids. A quad holds one row of four
columns instead, or four neighbouring levels, which then cost little more than one. Its four places are its *lanes*.

A *double quad* has eight. Recent processors take it in one instruction too, and older ones in two. A loop that serves
both widths is given a quad as a *pattern*.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

LANES = 4
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
# A product and a sum may be fused, as in all the loops.
_FLAGS = ("contract",)

_Values: TypeAlias = Sequence[ir.Value]
_Generator: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, _Values], ir.Value]
_Definition: TypeAlias = tuple[Signature, _Generator]


class Quad(types.Type):
    """numba's name for the type."""

    def __init__(self, lanes: int) -> None:
        super().__init__(f"quad{lanes}")
        self.vector = ir.VectorType(ir.DoubleType(), lanes)


QUAD, DOUBLE_QUAD = Quad(LANES), Quad(2 * LANES)


@register_model(Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: Quad) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    kind = signature.args[2] if len(arguments) > 2 else QUAD
    return builder.gep(builder.bitcast(data, kind.vector.as_pointer()), [arguments[1]])


def _address_within(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _write(
    find: _Generator, add: bool, context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
) -> ir.Value:
    address, quad = find(context, builder, signature, arguments), arguments[2]
    builder.store(builder.fadd(builder.load(address, align=8), quad, flags=_FLAGS) if add else quad, address, align=8)
    return context.get_dummy_value()


def _packed(builder: ir.IRBuilder, numbers: _Values) -> ir.Value:
    quad = ir.Constant(ir.VectorType(ir.DoubleType(), len(numbers)), ir.Undefined)
    for k, number in enumerate(numbers):
        quad = builder.insert_element(quad, number, _INDEX(k))
    return quad


@intrinsic
def load(typing: object, array: types.Array, position: types.Integer) -> _Definition:
    """The quad at this position of a contiguous array, which is counted in quads."""
    return QUAD(array, types.uint64), lambda *given: given[1].load(_address(*given), align=8)


@intrinsic
def load_like(typing: object, array: types.Array, position: types.Integer, pattern: Quad) -> _Definition:
    """The same, in the width of the pattern."""
    return pattern(array, types.uint64, pattern), lambda *given: given[1].load(_address(*given), align=8)


@intrinsic
def add_to(typing: object, array: types.Array, position: types.Integer, quad: Quad) -> _Definition:
    """Add to the quad that :func:`load` reads."""
    return types.void(array, types.uint64, quad), lambda *given: _write(_address, True, *given)


@intrinsic
def store(typing: object, array: types.Array, position: types.Integer, quad: Quad) -> _Definition:
    """Replace it."""
    return types.void(array, types.uint64, quad), lambda *given: _write(_address, False, *given)


@intrinsic
def load_from(typing: object, vector: types.Array, first: types.Integer) -> _Definition:
    """Four neighbours, from any entry of a vector on."""
    return QUAD(vector, types.uint64), lambda *given: given[1].load(_address_within(*given), align=8)


@intrinsic
def add_from(typing: object, vector: types.Array, first: types.Integer, quad: Quad) -> _Definition:
    """Add to the quad that :func:`load_from` reads."""
    return types.void(vector, types.uint64, QUAD), lambda *given: _write(_address_within, True, *given)


@intrinsic
def pack(typing: object, a: types.Float, b: types.Float, c: types.Float, d: types.Float) -> _Definition:
    """The quad of these numbers."""
    return QUAD(*[types.float64] * LANES), lambda _, builder, __, numbers: _packed(builder, numbers)


@intrinsic
def repeat(typing: object, number: types.Float) -> _Definition:
    """The number in every lane."""
    return QUAD(types.float64), lambda _, builder, __, numbers: _packed(builder, [numbers[0]] * LANES)


@intrinsic
def repeat_like(typing: object, number: types.Float, pattern: Quad) -> _Definition:
    """The same, in the width of the pattern."""
    lanes = pattern.vector.count
    return pattern(types.float64, pattern), lambda _, builder, __, given: _packed(builder, [given[0]] * lanes)


@intrinsic
def double_pattern(typing: object) -> _Definition:
    """A double quad of zeros."""
    return DOUBLE_QUAD(), lambda *given: ir.Constant(DOUBLE_QUAD.vector, None)


@intrinsic
def summed(typing: object, quad: Quad) -> _Definition:
    """The sum of the lanes, in every lane."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values) -> ir.Value:
        quad = arguments[0]
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            quad = builder.fadd(quad, builder.shuffle_vector(quad, quad, ir.VectorType(_INDEX, LANES)(order)))
        return quad

    return QUAD(QUAD), generate


@intrinsic
def first_lane(typing: object, quad: Quad) -> _Definition:
    """The first of the numbers."""
    return types.float64(QUAD), lambda _, builder, __, given: builder.extract_element(given[0], _INDEX(0))


def _define(operation: Callable[..., object], instruction: str) -> None:
    """Let quads take one of Python's operators, lane by lane."""

    @intrinsic
    def apply(typing: object, a: Quad, b: Quad) -> _Definition:
        return a(a, a), lambda _, builder, __, given: getattr(builder, instruction)(*given, flags=_FLAGS)

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b and isinstance(a, Quad) else None)


for _operation, _instruction in [
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
]:
    _define(_operation, _instruction)
