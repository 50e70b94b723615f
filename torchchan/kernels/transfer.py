"""Moving numbers between NumPy rows and lanes, a square tile at a time."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchchan.kernels.blocks import Block
from torchchan.kernels.compiling import inlined, lane_function
from torchchan.kernels.lanes import intrinsic, precision, shuffle, splat

_INT = ir.IntType(32)


class Series(NamedTuple):
    """One quantity for every batch item, stored once however it broadcasts.

    Attributes:
        values: Real and C-contiguous, ``[rows, steps, modes, numbers]``. A complex entry is two
            numbers. With one step, it holds at all times.
        rows: The row of each batch item.
    """

    values: np.ndarray
    rows: np.ndarray


@inlined
def axes(series: Series, chunk: int) -> tuple[int, int]:
    """The time and mode axes of a block that holds a chunk of ``series``."""
    return min(series.values.shape[1], chunk), series.values.shape[2]


def _transposed(builder: ir.IRBuilder, tile: list[ir.Value]) -> list[ir.Value]:
    """Each round swaps one bit of the row index with the same bit of the lane index."""
    width = len(tile)
    for bit in (1 << shift for shift in range(width.bit_length() - 1)):
        low = [width + lane - bit if lane & bit else lane for lane in range(width)]
        high = [width + lane if lane & bit else lane + bit for lane in range(width)]
        tile = [
            shuffle(builder, tile[row & ~bit], tile[row | bit], high if row & bit else low)
            for row in range(width)
        ]
    return tile


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _read(builder: ir.IRBuilder, address: ir.Value, mask: ir.Value | None) -> ir.Value:
    """Load a vector from any address. Lanes outside the mask never touch memory."""
    if mask is None:
        return builder.load(address, align=1)
    blank = ir.Constant(address.type.pointee, None)
    name = f"llvm.masked.load.v{blank.type.count}f{precision(blank).bits}.p0"
    return _call(builder, name, blank.type, address, _INT(1), mask, blank)


def _write(
    builder: ir.IRBuilder, address: ir.Value, mask: ir.Value | None, vector: ir.Value
) -> None:
    if mask is None:
        builder.store(vector, address, align=1)
    else:
        name = f"llvm.masked.store.v{vector.type.count}f{precision(vector).bits}.p0"
        _call(builder, name, ir.VoidType(), vector, address, _INT(1), mask)


def _move_tile(
    builder: ir.IRBuilder, data: ir.Value, rows: list[ir.Value], left: ir.Value | None, store: bool
) -> None:
    """Move a tile, or its ``left`` first columns, between the vectors at ``data`` and ``rows``."""
    size, width, mask = cgutils.intp_t, len(rows), None
    rows = [builder.bitcast(row, data.type) for row in rows]
    # A row for every lane is more streams than the CPU prefetches by itself.
    for row in rows:
        ahead = builder.bitcast(builder.gep(row, [size(4)]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), ahead, _INT(0), _INT(2), _INT(1))
    columns = [size(column) for column in range(width)]
    if left is not None:
        order = ir.Constant(ir.VectorType(size, width), columns)
        mask = builder.icmp_signed("<", order, splat(builder, left, width))
        # Columns past the end fold onto the first, which is therefore written last.
        columns = [builder.select(builder.icmp_signed("<", c, left), c, size(0)) for c in columns]
    slots = [builder.gep(data, [column]) for column in columns]
    if store:
        tile = _transposed(builder, [builder.load(slot) for slot in slots])
        for row, vector in zip(rows, tile, strict=True):
            _write(builder, row, mask, vector)
    else:
        tile = _transposed(builder, [_read(builder, row, mask) for row in rows])
        for column in reversed(range(width)):
            builder.store(tile[column], slots[column])


def _mover(store: bool) -> Any:
    """Move ``count`` numbers, from ``offset`` on in each lane's row, to or from ``flat``."""

    @intrinsic
    def move(typing: Any, flat: Any, series: Any, first: Any, offset: Any, count: Any) -> Any:
        size, width = cgutils.intp_t, flat.lanes.width

        def lower(context: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> ir.Value:
            data, (first, offset, count) = builder.extract_value(given[0], 0), given[2:]
            values, rows = (
                context.make_array(kind)(context, builder, builder.extract_value(given[1], index))
                for index, kind in enumerate(series)
            )
            length = reduce(builder.mul, cgutils.unpack_tuple(builder, values.shape)[1:])
            last, starts = builder.sub(rows.nitems, size(1)), []
            for lane in range(width):
                item = builder.add(first, size(lane))
                item = builder.select(builder.icmp_signed("<", item, last), item, last)
                start = builder.mul(builder.load(builder.gep(rows.data, [item])), length)
                starts.append(builder.gep(values.data, [builder.add(start, offset)]))

            def tile(done: ir.Value, left: ir.Value | None) -> None:
                here, *there = (builder.gep(address, [done]) for address in (data, *starts))
                _move_tile(builder, here, there, left, store)

            left = builder.and_(count, size(width - 1))
            whole = builder.sub(count, left)
            with cgutils.for_range_slice(builder, size(0), whole, size(width)) as (done, _):
                tile(done, None)
            with builder.if_then(builder.icmp_signed(">", left, size(0))):
                tile(whole, left)
            return context.get_dummy_value()

        return types.none(flat, series, types.intp, types.intp, types.intp), lower

    return move


_gather, _scatter = _mover(store=False), _mover(store=True)


@lane_function
def load(flat: Block, series: Series, first: int, begin: int, end: int) -> None:
    """Fill ``vectors(block)`` with steps ``begin`` to ``end`` of the items from ``first`` on.

    Lanes past the end of the batch repeat its last item.
    """
    stored_rows, steps, modes, numbers = series.values.shape
    if steps == 1:
        begin, end = 0, 1
    offset, count = begin * modes * numbers, (end - begin) * modes * numbers
    if stored_rows > 1:
        _gather(flat, series, first, offset, count)
    else:
        for index in range(count):
            flat[index] = series.values[0, 0, 0, np.uintp(offset + index)]


@lane_function
def store(flat: Block, series: Series, first: int, begin: int, end: int) -> None:
    """The reverse of ``load``. Lanes past the end of the batch must repeat its last item."""
    _, _, modes, numbers = series.values.shape
    _scatter(flat, series, first, begin * modes * numbers, (end - begin) * modes * numbers)
