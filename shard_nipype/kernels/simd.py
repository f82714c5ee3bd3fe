"""Several float32 lanes as one value inside Numba kernels.

These are generic LLVM vectors, which become SSE or AVX on x86 and NEON on ARM. `+`, `-` and `*`
work on vectors of equal length. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES, WIDE = 8, 16  # a register of AVX, and one of AVX-512

_INDEX = ir.IntType(32)
_FLAGS = ("contract",)

# An intrinsic is called without its first argument, which type checkers cannot follow.
intrinsic: Callable[..., Any] = extending.intrinsic


class _Floats(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(name=f"float{count}")
        self.count = count


@register_model(_Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Floats) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.count))


def _address(context: Any, builder: Any, kinds: tuple[Any, Any], array: Any, index: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, array).data
    vector = context.get_value_type(kinds[1])
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _pick(builder: Any, vector: Any, which: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(which))(which))


def _makers(floats: _Floats) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """A C-ordered float32 array's values from a flat index on."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, (array, floats), *arguments), align=4)

        return floats(array, types.intp), generate

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        """A number in all lanes."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            zeros = context.get_value_type(floats)(None)
            first = builder.insert_element(zeros, arguments[0], _INDEX(0))
            return _pick(builder, first, [0] * floats.count)

        return floats(types.float32), generate

    return load, splat


load, splat = _makers(_Floats(4))
load_lanes, splat_lanes = _makers(_Floats(LANES))
load_wide, splat_wide = _makers(_Floats(WIDE))


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, (array, vector), *arguments[:2])
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.intp, vector), generate


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = arguments[0].type
        name, kind = f"llvm.fabs.v{own.count}f32", ir.FunctionType(own, [own])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return vector(vector), generate


def _chooser(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
        """As `np.where`, on a comparison of `left` with `right`."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments[:2]), *arguments[2:])

        return left(left, left, left, left), generate

    return choose


where_equal, where_less = _chooser("=="), _chooser("<")


@intrinsic
def extremes(_: Any, vector: Any) -> Any:
    """The least lane and the greatest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = []
        for comparison in "<>":
            value, half = arguments[0], vector.count
            while half := half // 2:
                halves = [_pick(builder, value, [*range(at, at + half)]) for at in (0, half)]
                value = builder.select(builder.fcmp_ordered(comparison, *halves), *halves)
            pair.append(builder.extract_element(value, _INDEX(0)))
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(types.float32, 2)(vector), generate


@intrinsic
def lanes(_: Any, vector: Any) -> Any:
    """A vector for each lane of `vector`, filled with that lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        picks = ([which] * vector.count for which in range(vector.count))
        repeated = [_pick(builder, arguments[0], pick) for pick in picks]
        return context.make_tuple(builder, signature.return_type, repeated)

    return types.UniTuple(vector, vector.count)(vector), generate


@intrinsic(prefer_literal=True)
def shifted(_: Any, vector: Any, by: Any) -> Any:
    """Two vectors that hold this one from a constant lane on, and zeros around it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, zeros, first = vector.count, arguments[0].type(None), vector.count - by.literal_value
        order = ir.VectorType(_INDEX, count)([*range(first, first + count)])
        pairs = (zeros, arguments[0]), (arguments[0], zeros)
        halves = [builder.shuffle_vector(*pair, order) for pair in pairs]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(vector, 2)(vector, by), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], vector.count
        while half := half // 2:
            halves = (_pick(builder, value, [*range(at, at + half)]) for at in (0, half))
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INDEX(0))

    return types.float32(vector), generate


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FLAGS)

        return left(left, right), generate

    def implementation(left, right):  # type: ignore[no-untyped-def]
        # Numba wants this signature and the lambda's to be equal, annotations included.
        if isinstance(left, _Floats) and left == right:
            return lambda left, right: apply(left, right)
        return None

    overload(python_operator)(implementation)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
