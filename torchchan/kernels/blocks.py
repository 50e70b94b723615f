"""Arrays of lanes for compiled code, with no bounds checks, negative indices or reference counts.

``block[i, j]`` reads or writes lanes, fewer indices give a view, and ``len`` is the first axis.
An axis of length 1 broadcasts to any index, unless it is the last. A kernel takes its blocks,
zeroed, from a pool, and releases that before it returns::

    pool = new_pool(array)  # lanes in the precision of a real NumPy array
    covariance = complex_block(pool, (n, n))
    ...
    release(pool)
"""

import math
import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from torchchan.kernels.lanes import VECTOR_BYTES, LanesType, intrinsic, pack, unpack

Block: TypeAlias = Any
Pool: TypeAlias = Any

_ADDRESS = cgutils.voidptr_t


class BlockType(types.Type):
    def __init__(self, lanes: LanesType, ndim: int) -> None:
        self.lanes, self.ndim = lanes, ndim
        super().__init__(f"Block({lanes}, {ndim})")


class PoolType(types.Type):
    """Points to the head of a list that is linked through each allocation's first word."""

    def __init__(self, lanes: LanesType) -> None:
        self.lanes = lanes
        super().__init__(f"Pool({lanes})")


@register_model(BlockType)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, kind: BlockType) -> None:
        axes = types.UniTuple(types.intp, kind.ndim)
        members = [("data", types.CPointer(kind.lanes)), ("shape", axes), ("strides", axes)]
        super().__init__(manager, kind, members)


@register_model(PoolType)
class _PoolModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PoolType) -> None:
        super().__init__(manager, kind, _ADDRESS.as_pointer())


def _integers(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: Any) -> list[ir.Value]:
    if isinstance(kind, types.Integer):
        return [context.cast(builder, value, kind, types.intp)]
    pairs = zip(cgutils.unpack_tuple(builder, value), kind, strict=True)
    return [context.cast(builder, item, item_kind, types.intp) for item, item_kind in pairs]


def _fields(builder: ir.IRBuilder, block: ir.Value) -> tuple[ir.Value, list, list]:
    data, shape, strides = cgutils.unpack_tuple(builder, block, 3)
    return data, cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)


def _block(builder: ir.IRBuilder, data: ir.Value, shape: list, strides: list) -> ir.Value:
    axes = [cgutils.pack_array(builder, values) for values in (shape, strides)]
    return cgutils.make_anonymous_struct(builder, [data, *axes])


def _locate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> tuple:
    """The address at an index, and the shape and strides that remain."""
    data, shape, strides = _fields(builder, values[0])
    indices = _integers(context, builder, values[1], signature.args[1])
    for axis, index in enumerate(indices):
        offset = index if axis == len(shape) - 1 else builder.mul(index, strides[axis])
        data = builder.gep(data, [offset], inbounds=True)
    return data, shape[len(indices) :], strides[len(indices) :]


def _item_type(block: Any, index: Any) -> Any:
    if not isinstance(block, BlockType):
        return None
    left = block.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return None if left < 0 else BlockType(block.lanes, left) if left else block.lanes


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return _item_type


@lower_builtin(operator.getitem, BlockType, types.Any)
def _get(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    data, shape, strides = _locate(context, builder, signature, values)
    return _block(builder, data, shape, strides) if shape else builder.load(data)


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(block: Any, index: Any, value: Any) -> Any:
        item = _item_type(block, index)
        if not isinstance(item, LanesType):
            return None
        fits = value in (item, item.of_kind(False))
        return types.none if fits or isinstance(value, types.Float | types.Integer) else None

    return typer


@lower_builtin(operator.setitem, BlockType, types.Any, types.Any)
def _set(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    lanes = signature.args[0].lanes
    parts = unpack(context, builder, values[2], signature.args[2], lanes)
    builder.store(pack(builder, parts, lanes), _locate(context, builder, signature, values)[0])
    return context.get_dummy_value()


@type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda block: types.intp if isinstance(block, BlockType) else None


@lower_builtin(len, BlockType)
def _length(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return _fields(builder, values[0])[1][0]


def _full(like: Any) -> LanesType:
    return LanesType(like.dtype, 8 * VECTOR_BYTES // like.dtype.bitwidth)


@intrinsic
def lane_count(typing: Any, holder: Any) -> Any:
    """The number of lanes of a pool or a block, or of a full vector of a real array's numbers."""
    lanes = _full(holder) if isinstance(holder, types.Array) else holder.lanes
    return types.intp(holder), lambda *_: cgutils.intp_t(lanes.width)


@intrinsic
def vectors(typing: Any, block: BlockType) -> Any:
    """A flat real view of a block, in which a complex entry is a real and an imaginary vector."""
    flat = BlockType(block.lanes.of_kind(False), 1)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data, shape, _ = _fields(builder, values[0])
        count = cgutils.intp_t(1 + block.lanes.is_complex)
        for length in shape:
            count = builder.mul(count, length)
        data = builder.bitcast(data, flat.lanes.vector.as_pointer())
        return _block(builder, data, [count], [cgutils.intp_t(1)])

    return flat(block), lower


@intrinsic
def new_pool(typing: Any, like: types.Array, lanes: Any = None) -> Any:
    """An empty pool. It lives on the caller's stack, so the caller must not return it.

    Its vectors are full, or have one lane for each item of the tuple ``lanes``: a tuple's length
    is part of its type, and so is known when compiling.
    """
    kind = LanesType(like.dtype, len(lanes)) if isinstance(lanes, types.BaseTuple) else _full(like)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return cgutils.alloca_once_value(builder, _ADDRESS(None))

    return PoolType(kind)(like, lanes or types.none), lower


def _free_all(builder: ir.IRBuilder, pool: ir.Value) -> None:
    signature = ir.FunctionType(ir.VoidType(), [_ADDRESS])
    free = cgutils.get_or_insert_function(builder.module, signature, "free")
    test, body, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    head = builder.load(pool)
    builder.cbranch(cgutils.is_null(builder, head), done, body)
    builder.position_at_end(body)
    builder.store(builder.load(builder.bitcast(head, pool.type)), pool)
    builder.call(free, [head])
    builder.branch(test)
    builder.position_at_end(done)


@intrinsic
def release(typing: Any, pool: PoolType) -> Any:
    """Free every block of a pool."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        _free_all(builder, values[0])
        return context.get_dummy_value()

    return types.none(pool), lower


def _allocation(pool: PoolType, axes: Any, is_complex: bool) -> Any:
    block = BlockType(
        pool.lanes.of_kind(is_complex), len(axes) if isinstance(axes, types.BaseTuple) else 1
    )

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        size = cgutils.intp_t
        shape = _integers(context, builder, values[1], axes)
        count = size(1)
        strides: list[ir.Value] = []
        for length in reversed(shape):
            strides.insert(
                0, builder.select(builder.icmp_signed(">", length, size(1)), count, size(0))
            )
            count = builder.mul(count, length)
        calloc = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_ADDRESS, [size, size]), "calloc"
        )
        entry = (1 + is_complex) * block.lanes.width * block.lanes.dtype.bitwidth // 8
        # The extra holds the pool's link and the padding up to an aligned address.
        extra = size(math.ceil(VECTOR_BYTES / entry))
        memory = builder.call(calloc, [builder.add(count, extra), size(entry)])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, memory)):
            _free_all(builder, values[0])
            message = "not enough memory for the fused kernel"
            context.call_conv.return_user_exc(builder, MemoryError, (message,))
        builder.store(builder.load(values[0]), builder.bitcast(memory, values[0].type))
        builder.store(memory, values[0])
        excess = builder.and_(builder.ptrtoint(memory, size), size(VECTOR_BYTES - 1))
        data = builder.gep(memory, [builder.sub(size(VECTOR_BYTES), excess)])
        data = builder.bitcast(data, context.get_value_type(block.lanes).as_pointer())
        return _block(builder, data, shape, strides)

    return block(pool, axes), lower


@intrinsic
def real_block(typing: Any, pool: PoolType, shape: Any) -> Any:
    """A zeroed block of real lanes; ``shape`` is a length or a tuple."""
    return _allocation(pool, shape, False)


@intrinsic
def complex_block(typing: Any, pool: PoolType, shape: Any) -> Any:
    """A zeroed block of complex lanes; ``shape`` is a length or a tuple."""
    return _allocation(pool, shape, True)
