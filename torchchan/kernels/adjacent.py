"""Moving neighbouring entries of a contiguous NumPy vector into lanes and back."""

from typing import Any

from llvmlite import ir
from numba import types

from torchchan.kernels.lanes import (
    VECTOR_BYTES,
    LanesType,
    intrinsic,
    pack,
    shuffle,
    unpack,
)


def _lanes_of(array: Any) -> LanesType:
    is_complex = isinstance(array.dtype, types.Complex)
    number = array.dtype.underlying_float if is_complex else array.dtype
    return LanesType(number, 8 * VECTOR_BYTES // number.bitwidth, is_complex)


def _address(context: Any, builder: ir.IRBuilder, kind: types.Array, values: Any) -> ir.Value:
    lanes = _lanes_of(kind)
    numbers = ir.VectorType(lanes.vector.element, lanes.width * (1 + lanes.is_complex))
    data = context.make_array(kind)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), numbers.as_pointer())


@intrinsic
def read(typing: Any, array: types.Array, first: Any) -> Any:
    """``array[first:]`` as lanes, of which it must hold a whole set."""
    lanes = _lanes_of(array)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        numbers = builder.load(_address(context, builder, array, values), align=1)
        if not lanes.is_complex:
            return numbers
        orders = (list(range(part, 2 * lanes.width, 2)) for part in range(2))
        return pack(builder, [shuffle(builder, numbers, numbers, order) for order in orders], lanes)

    return lanes(array, types.intp), lower


@intrinsic
def write(typing: Any, array: types.Array, first: Any, value: Any) -> Any:
    """The reverse of ``read``."""
    lanes = _lanes_of(array)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        parts = unpack(context, builder, values[2], lanes, lanes)
        order = [lane + part * lanes.width for lane in range(lanes.width) for part in range(2)]
        numbers = shuffle(builder, parts[0], parts[1], order) if lanes.is_complex else parts[0]
        builder.store(numbers, _address(context, builder, array, values), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), lower
