"""A numba value that is one vector; a full one has 16 lanes in float32 or 8 in float64.

numba's auto-vectoriser does not find this layout, so the arithmetic is emitted as LLVM vector
instructions, which LLVM splits up on CPUs with narrower registers. Complex lanes are two vectors.

In compiled code, lanes have ``+ - * /`` (no complex divisor), ``<`` and ``>``, which give masks,
and the functions below. A plain number mixes with lanes and takes their precision.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    register_model,
    type_callable,
)

VECTOR_BYTES = 64

# numba's own annotation does not know that callers leave out the first parameter.
intrinsic: Any = extending.intrinsic

Lanes: TypeAlias = Any
Parts: TypeAlias = list[ir.Value]
"""The LLVM vectors of one value: its real part, then its imaginary part if it has one."""


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int, is_complex: bool = False) -> None:
        self.dtype, self.width, self.is_complex = dtype, width, is_complex
        self.vector = ir.VectorType(
            ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.width
        )
        super().__init__(f"{'Complex' if is_complex else 'Real'}Lanes({width} x {dtype})")

    def of_kind(self, is_complex: bool) -> "LanesType":
        return LanesType(self.dtype, self.width, is_complex)


class MaskType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Mask({width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        held = ir.ArrayType(kind.vector, 2) if kind.is_complex else kind.vector
        super().__init__(manager, kind, held)


@register_model(MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: MaskType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), kind.width))


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
    """Pick lanes from two vectors laid end to end."""
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, indices)


def splat(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
    """Copy a scalar into every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return shuffle(
        builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)), empty, [0] * width
    )


def constant(like: ir.Value, value: float) -> ir.Constant:
    """A vector of the type of ``like`` with ``value`` in every lane."""
    return ir.Constant(like.type, [value] * like.type.count)


def precision(vector: ir.Value) -> np.finfo:
    """The limits of a vector's numbers."""
    return np.finfo(np.float32 if vector.type.element == ir.FloatType() else np.float64)


def call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    """Call the lane-wise LLVM intrinsic ``name``."""
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f{precision(vectors[0]).bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def unpack(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: Any, like: Any) -> Parts:
    """Split a value of numba type ``kind``; a number spreads over lanes of the type ``like``."""
    if isinstance(kind, types.Number):
        return [splat(builder, context.cast(builder, value, kind, like.dtype), like.width)]
    if isinstance(kind, LanesType) and kind.is_complex:
        return cgutils.unpack_tuple(builder, value, 2)
    return [value]


def pack(builder: ir.IRBuilder, parts: Parts, kind: Any) -> ir.Value:
    """Join parts into a value of numba type ``kind``."""
    if isinstance(kind, LanesType) and kind.is_complex:
        return cgutils.pack_array(builder, _widened(parts))
    return parts[0]


def _widened(parts: Parts) -> Parts:
    return parts if len(parts) == 2 else [parts[0], constant(parts[0], 0.0)]


def primitive(returns: str, *operators: Any) -> Callable[[Callable[..., Parts]], Any]:
    """Make ``emit(builder, *parts) -> parts`` callable on lanes in compiled code.

    Args:
        returns: ``"widest"`` (complex if any argument is), ``"real"``, ``"mask"`` or
            ``"number"``.
        operators: Python operators that it also implements.
    """

    def result(*kinds: Any) -> Any:
        lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
        known = all(
            isinstance(k, LanesType | MaskType | types.Float | types.Integer) for k in kinds
        )
        if not known or len({kind.of_kind(False) for kind in lanes}) != 1:
            return None
        if returns in ("mask", "number"):
            return MaskType(lanes[0].width) if returns == "mask" else lanes[0].dtype
        return lanes[0].of_kind(returns == "widest" and any(k.is_complex for k in lanes))

    def register(emit: Callable[..., Parts]) -> Any:
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            like = next(kind for kind in signature.args if isinstance(kind, LanesType))
            pairs = zip(values, signature.args, strict=True)
            parts = [unpack(context, builder, value, kind, like) for value, kind in pairs]
            return pack(builder, emit(builder, *parts), signature.return_type)

        arity = emit.__code__.co_argcount - 1
        typer = (
            lambda a: result(a),
            lambda a, b: result(a, b),
            lambda a, b, c: result(a, b, c),
        )[arity - 1]
        for name in (emit, *operators):
            type_callable(name)(lambda context: typer)
            if name is emit:
                lower_builtin(name, *[types.Any] * arity)(lower)
                continue
            lower_builtin(name, *[LanesType] * arity)(lower)
            if arity == 2:
                lower_builtin(name, LanesType, types.Number)(lower)
                lower_builtin(name, types.Number, LanesType)(lower)
        return emit

    return register


@primitive("widest", operator.neg)
def _negate(builder: ir.IRBuilder, a: Parts) -> Parts:
    return [builder.fneg(part) for part in a]


@primitive("widest", operator.add, operator.iadd)
def _add(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [*map(builder.fadd, a, b), *a[len(b) :], *b[len(a) :]]


@primitive("widest", operator.sub, operator.isub)
def _subtract(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, _negate(builder, b))


def _product(builder: ir.IRBuilder, a: Parts, b: Parts, start: Parts) -> Parts:
    totals = dict(enumerate(start))
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            part, factor = (i + j) % 2, builder.fneg(right) if i and j else right
            if part in totals:
                totals[part] = call(builder, "fmuladd", left, factor, totals[part])
            else:
                totals[part] = builder.fmul(left, factor)
    return list(totals.values())


@primitive("widest", operator.mul, operator.imul)
def _multiply(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return _product(builder, a, b, [])


@primitive("widest", operator.truediv)
def _divide(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


@primitive("mask", operator.lt)
def _less(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return [builder.fcmp_ordered("<", *a, *b)]


@primitive("mask", operator.gt)
def _greater(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return _less(builder, b, a)


@primitive("widest")
def fma(builder: ir.IRBuilder, a: Parts, b: Parts, c: Parts) -> Parts:
    """a b + c in fused multiply-adds."""
    return _product(builder, a, b, c)


@primitive("widest")
def conj(builder: ir.IRBuilder, a: Parts) -> Parts:
    """The complex conjugate."""
    return [a[0], *_negate(builder, a[1:])]


@primitive("real")
def power(builder: ir.IRBuilder, a: Parts) -> Parts:
    """|a|²."""
    return _product(builder, a, conj(builder, a), [])[:1]


@primitive("real")
def sqrt(builder: ir.IRBuilder, a: Parts) -> Parts:
    """The square root of real lanes."""
    return [call(builder, "sqrt", *a)]


@primitive("widest")
def where(builder: ir.IRBuilder, mask: Parts, a: Parts, b: Parts) -> Parts:
    """a in the lanes where the mask holds, and b in the others."""
    if len(a) != len(b):
        a, b = _widened(a), _widened(b)
    return [builder.select(mask[0], left, right) for left, right in zip(a, b, strict=True)]


@primitive("real")
def maximum(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    """The larger of two real values. A NaN in ``a`` is kept."""
    return where(builder, _less(builder, a, b), b, a)


@primitive("mask")
def finite(builder: ir.IRBuilder, a: Parts) -> Parts:
    """Where a is neither infinite nor NaN."""
    zeros = [builder.fsub(part, part) for part in a]
    return [builder.fcmp_ordered("==", zeros[0], zeros[-1])]


@primitive("widest")
def zero(builder: ir.IRBuilder, like: Parts) -> Parts:
    """Zeros of the type of ``like``."""
    return [constant(part, 0.0) for part in like]


@primitive("real")
def epsilon(builder: ir.IRBuilder, like: Parts) -> Parts:
    """The relative spacing of numbers in the precision of ``like``."""
    return [constant(like[0], float(precision(like[0]).eps))]


@primitive("real")
def tiny(builder: ir.IRBuilder, like: Parts) -> Parts:
    """A variance that counts as none, yet whose inverse can be multiplied without overflow."""
    limits = precision(like[0])
    return [constant(like[0], float(limits.tiny / limits.eps))]


@primitive("number")
def sum_lanes(builder: ir.IRBuilder, a: Parts) -> Parts:
    """The sum over real lanes, as a plain number."""
    (total,) = a
    while (half := total.type.count // 2) > 0:
        low = shuffle(builder, total, total, list(range(half)))
        total = builder.fadd(low, shuffle(builder, total, total, list(range(half, 2 * half))))
    return [builder.extract_element(total, ir.IntType(32)(0))]


@primitive("real")
def real(builder: ir.IRBuilder, a: Parts) -> Parts:
    """The real part."""
    return a[:1]


@intrinsic
def any_lane(typing: Any, mask: MaskType) -> Any:
    """Whether a mask holds in some lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower
