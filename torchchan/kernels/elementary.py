"""log and exp on real lanes, to a few units in the last place. LLVM's would go lane by lane."""

import math

from llvmlite import ir

from torchchan.kernels.lanes import Parts, call, constant, precision, primitive


def _bits(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.bitcast(x, ir.VectorType(ir.IntType(precision(x).bits), x.type.count))


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    total = constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = call(builder, "fmuladd", total, x, constant(x, coefficient))
    return total


@primitive("real")
def log(builder: ir.IRBuilder, a: Parts) -> Parts:
    """The logarithm of positive normal numbers; NaN for NaN and infinity."""
    (x,) = a
    bits = _bits(builder, x)
    shift = constant(bits, precision(x).nmant)
    # x = 2^k m with m within a factor √2 of 1, and log m = 2 artanh((m − 1) / (m + 1)).
    k = builder.ashr(builder.sub(bits, _bits(builder, constant(x, math.sqrt(0.5)))), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(k, shift)), x.type)
    z = builder.fdiv(builder.fsub(m, constant(x, 1.0)), builder.fadd(m, constant(x, 1.0)))
    terms = 5 if precision(x).bits == 32 else 11
    series = _polynomial(builder, builder.fmul(z, z), [2 / (2 * i + 1) for i in range(terms)])
    rest = call(builder, "fmuladd", z, series, builder.fsub(x, x))
    return [call(builder, "fmuladd", builder.sitofp(k, x.type), constant(x, math.log(2)), rest)]


@primitive("real")
def exp(builder: ir.IRBuilder, a: Parts) -> Parts:
    """The exponential, for results that do not overflow. Those that would be subnormal are 0."""
    (x,) = a
    limits = precision(x)
    # x = k log 2 + r. Adding this constant rounds to the integer k and leaves it in the low bits.
    rounder = constant(x, 1.5 * 2.0**limits.nmant)
    shifted = call(builder, "fmuladd", x, constant(x, 1 / math.log(2)), rounder)
    k, r = builder.fsub(shifted, rounder), x
    # log 2 in two pieces, the first short enough for its product with k to be exact.
    for piece in (0.693359375, -2.1219444005469058e-4):
        r = call(builder, "fmuladd", k, constant(x, -piece), r)
    terms = 8 if limits.bits == 32 else 14
    series = _polynomial(builder, r, [1 / math.factorial(i) for i in range(terms)])
    bits = _bits(builder, shifted)
    scale = builder.shl(bits, constant(bits, limits.nmant))
    scale = builder.bitcast(builder.add(scale, _bits(builder, constant(x, 1.0))), x.type)
    underflows = builder.fcmp_ordered("<", x, constant(x, math.log(limits.tiny) + 1))
    return [builder.select(underflows, constant(x, 0.0), builder.fmul(series, scale))]
