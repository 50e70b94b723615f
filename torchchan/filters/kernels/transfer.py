"""Moving numbers between NumPy rows and lanes, a square tile at a time."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchchan.filters.kernels.blocks import Block
from torchchan.filters.kernels.compiling import inlined, lane_function
from torchchan.filters.kernels.lanes import LanesType, precision, shuffle, splat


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


def _masked(
    builder: ir.IRBuilder, address: ir.Value, mask: ir.Value, value: ir.Value, store: bool
) -> ir.Value:
    """Store ``value``'s masked lanes, or load them; the others never touch memory."""
    alignment = ir.IntType(32)(precision(value).bits // 8)
    arguments = [value, address, alignment, mask] if store else [address, alignment, mask, value]
    signature = ir.FunctionType(ir.VoidType() if store else value.type, [a.type for a in arguments])
    name = (
        f"llvm.masked.{'store' if store else 'load'}.v{value.type.count}f{precision(value).bits}.p0"
    )
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _tile_mover(store: bool) -> Any:
    """Move ``count`` numbers, from ``offset`` on in each lane's row, to or from ``flat``."""

    @intrinsic
    def move(typing: Any, flat: Any, series: Any, first: Any, offset: Any, count: Any) -> Any:
        lanes: LanesType = flat.lanes
        size, blank = cgutils.intp_t, ir.Constant(lanes.vector, None)

        def lower(context: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> ir.Value:
            data, (first, offset, count) = builder.extract_value(given[0], 0), given[2:]
            values, rows = (
                context.make_array(kind)(context, builder, builder.extract_value(given[1], index))
                for index, kind in enumerate(series)
            )
            length = size(1)
            for axis in cgutils.unpack_tuple(builder, values.shape)[1:]:
                length = builder.mul(length, axis)
            last, starts = builder.sub(rows.nitems, size(1)), []
            for lane in range(lanes.width):
                item = builder.add(first, size(lane))
                item = builder.select(builder.icmp_signed("<", item, last), item, last)
                row = builder.load(builder.gep(rows.data, [item]))
                starts.append(
                    builder.gep(values.data, [builder.add(builder.mul(row, length), offset)])
                )

            def tile(done: ir.Value, left: ir.Value | None) -> None:
                there = [builder.bitcast(builder.gep(s, [done]), data.type) for s in starts]
                positions = [size(index) for index in range(lanes.width)]
                if left is not None:
                    order = ir.Constant(ir.VectorType(size, lanes.width), positions)
                    mask = builder.icmp_signed("<", order, splat(builder, left, lanes.width))
                    # Vectors past the end fold onto the first, which is written last.
                    positions = [
                        builder.select(builder.icmp_signed("<", p, left), p, size(0))
                        for p in positions
                    ]
                here = [builder.gep(data, [builder.add(done, p)]) for p in positions]
                if store:
                    turned = _transposed(builder, [builder.load(address) for address in here])
                    for address, vector in zip(there, turned, strict=True):
                        if left is None:
                            builder.store(vector, address, align=1)
                        else:
                            _masked(builder, address, mask, vector, True)
                    return
                read = [
                    builder.load(a, align=1)
                    if left is None
                    else _masked(builder, a, mask, blank, False)
                    for a in there
                ]
                for address, vector in zip(
                    here[::-1], _transposed(builder, read)[::-1], strict=True
                ):
                    builder.store(vector, address)

            left = builder.and_(count, size(lanes.width - 1))
            whole = builder.sub(count, left)
            with cgutils.for_range_slice(builder, size(0), whole, size(lanes.width)) as (done, _):
                tile(done, None)
            with builder.if_then(builder.icmp_signed(">", left, size(0))):
                tile(whole, left)
            return context.get_dummy_value()

        return types.none(flat, series, types.intp, types.intp, types.intp), lower

    return move


_gather, _scatter = _tile_mover(store=False), _tile_mover(store=True)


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
