"""Short vectors for kernels, which compile to the processor's vector instructions.

numba vectorises only long loops, but a bin has just 4 to 16 columns. A kernel loads neighbouring
columns as lanes, and uses + - * / on them and on numbers. Each lane is rounded exactly as a single
number would be. As everywhere in kernels, indices are not checked, so rows must be `padded`.

The number of lanes must be known when compiling, so it is given as the length of a tuple.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from flightsw.numeric import Floats

Width = tuple[int, ...]
NARROW: Width = (0,) * 4
WIDE: Width = (0,) * 16

_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic
_INDEX = ir.IntType(32)
_ALIGNMENT = 4  # bytes; an array promises no more than that of one entry


def width_for(columns: int) -> Width:
    return NARROW if columns % len(WIDE) else WIDE


def padded(array: Floats) -> Floats:
    """A contiguous array [time, column], with columns of zeros added to fill the last lanes."""
    if missing := -array.shape[1] % len(NARROW):
        return np.concatenate([array, np.zeros((len(array), missing), array.dtype)], axis=1)
    return np.ascontiguousarray(array)


class _Lanes(types.Type):
    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"{count} lanes of {dtype}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: _Lanes) -> Any:
    """Lanes in another precision, or a number in every lane."""
    vector = context.get_value_type(wanted)
    if not isinstance(given, _Lanes):
        number = context.cast(builder, value, given, wanted.dtype)
        first = builder.insert_element(vector(ir.Undefined), number, _INDEX(0))
        return _shuffled(builder, first, [0] * wanted.count)
    if given == wanted:
        return value
    widens = wanted.dtype.bitwidth > given.dtype.bitwidth
    return builder.fpext(value, vector) if widens else builder.fptrunc(value, vector)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, len(order))(order))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the lanes that begin at an array's index. It is worked out as for a single entry."""
    (kind, index_kind, like), (array, index, _) = signature.args, values
    index = [
        context.cast(builder, each, own, types.intp)
        for each, own in zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True)
    ]
    array = context.make_array(kind)(context, builder, array)
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    vector = context.get_value_type(_Lanes(kind.dtype, like.count))
    return builder.bitcast(first, vector.as_pointer())


def _is_rows_of_floats(array: Any) -> bool:
    return array.layout == "C" and isinstance(array.dtype, types.Float)


@_intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """The entries of a contiguous array from the tuple `index` on, along its last axis."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=_ALIGNMENT)

    if _is_rows_of_floats(array):
        return _Lanes(array.dtype, width.count)(array, index, width), generate
    return None


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`. The lanes are rounded to the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rounded = _as(context, builder, values[2], lanes, _Lanes(array.dtype, lanes.count))
        builder.store(rounded, _address(context, builder, signature, values), align=_ALIGNMENT)
        return context.get_dummy_value()

    return (types.none(array, index, lanes), generate) if _is_rows_of_floats(array) else None


@_intrinsic
def gather(_: Any, array: Any, row: Any, columns: Any) -> Any:
    """The entries of an array's row at a tuple of columns, which must all exist."""
    result = _Lanes(array.dtype, columns.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = context.make_array(array)(context, builder, values[0])
        at = context.cast(builder, values[1], row, types.intp)
        lanes = context.get_value_type(result)(None)
        for lane, column in enumerate(cgutils.unpack_tuple(builder, values[2])):
            pointer = cgutils.get_item_pointer(context, builder, array, own, [at, column])
            lanes = builder.insert_element(lanes, builder.load(pointer), _INDEX(lane))
        return lanes

    return result(array, row, columns), generate


@_intrinsic
def single(_: Any, lanes: Any) -> Any:
    """The lanes in single precision."""
    result = _Lanes(types.float32, lanes.count)
    return result(lanes), lambda context, builder, _, values: _as(
        context, builder, values[0], lanes, result
    )


@_intrinsic
def where_positive(_: Any, tested: Any, lanes: Any) -> Any:
    """Those of `lanes` in which `tested` is above 0, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], values[0].type(None))
        return builder.select(above, values[1], values[1].type(None))

    return lanes(tested, lanes), generate


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, taken in pairs. Their number must be a power of two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        while half := value.type.count // 2:
            halves = (list(range(start, start + half)) for start in (0, half))
            value = builder.fadd(*(_shuffled(builder, value, each) for each in halves))
        return builder.extract_element(value, _INDEX(0))

    return lanes.dtype(lanes), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """As for numbers, the result has the higher of the two precisions."""

    def result_of(left: Any, right: Any) -> _Lanes | None:
        counts = {each.count for each in (left, right) if isinstance(each, _Lanes)}
        dtypes = [each.dtype if isinstance(each, _Lanes) else each for each in (left, right)]
        if len(counts) == 1 and all(isinstance(each, types.Float) for each in dtypes):
            return _Lanes(max(dtypes), counts.pop())
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        both = (_as(context, builder, *each, signature.return_type) for each in pairs)
        return getattr(builder, instruction)(*both)

    type_callable(operation)(lambda _: result_of)
    for operands in ((_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)):
        lower_builtin(operation, *operands)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
