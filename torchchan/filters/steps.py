"""One step of each recursion, as pure PyTorch functions.

Leading axes broadcast. Nothing is validated or cast: means, covariances, observations and model
matrices share one complex dtype, and variances and probabilities have the matching real one.
"""

import math

import torch
from torch import Tensor

from torchchan.checks import found, readable
from torchchan.devices import widest
from torchchan.filters.beliefs import Gaussian, Mixture

# Stands in for log 0, whose differences and gradients would be NaN.
IMPOSSIBLE = -1e30
# The share of its limit up to which ``feasible_theta`` leaves θ alone.
NEAR_LIMIT = 0.9
# Past this ratio of prior variance to noise, the rounding in P begins to rival the noise.
_SHARPEST = {torch.float32: 1e6, torch.float64: 1e9}
# Enough for poles down to 1e-9 from the unit circle.
_MOST_DOUBLINGS = 36


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply ``[..., rows, n]`` by ``[..., n]``."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def hermitian(matrix: Tensor) -> Tensor:
    """Drop the skew part that rounding leaves in ``[..., n, n]``, which updates would amplify."""
    return (matrix + matrix.mH) * 0.5


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.conj().unsqueeze(-2)


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """``left`` ⊗ ``right`` on the last two axes; the others broadcast."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


def abs_squared(value: Tensor) -> Tensor:
    """|x|², smooth at 0 and with no square root."""
    return (value * value.conj()).real


def _cast(belief: Gaussian, dtype: torch.dtype) -> Gaussian:
    return Gaussian(belief.mean.to(dtype), belief.covariance.to(dtype))


def predict(belief: Gaussian, transition: Tensor, process_noise: Tensor) -> Gaussian:
    """Advance a belief one step through x' = F x + w, with w ~ CN(0, Q).

    Args:
        belief: Mean ``[..., n]`` and covariance ``[..., n, n]``.
        transition: F, ``[..., n, n]``.
        process_noise: Q, ``[..., n, n]``.
    """
    covariance = transition @ belief.covariance @ transition.mH + process_noise
    return Gaussian(matvec(transition, belief.mean), hermitian(covariance))


def stationary_covariance(transition: Tensor, process_noise: Tensor) -> Tensor:
    """Solve the Lyapunov equation P = F P Fᴴ + Q for a stable F; all ``[..., n, n]``.

    Each round doubles the horizon of the sum Σ Fᵏ Q Fᵏᴴ, so only positive terms are ever added.
    """
    power, total = transition, process_noise
    for _ in range(_MOST_DOUBLINGS):
        total = total + power @ total @ power.mH
        power = power @ power
        if readable(power) and not (power.abs() > 1e-10).any():
            break
    return hermitian(total)


def condition(
    belief: Gaussian, y: Tensor, H: Tensor, noise_variance: Tensor | float
) -> tuple[Gaussian, Tensor]:
    """Update a belief with y = H x + v, where the entries of v are independent.

    Args:
        belief: Mean ``[..., n]`` and covariance ``[..., n, n]``, which may be singular.
        y: ``[..., m]``. An entry is missing if it or its noise variance is not finite.
        H: ``[..., m, n]``.
        noise_variance: E|v|², broadcasts to ``[..., m]``. It may be 0.

    Returns:
        The posterior, and the log-likelihood ``[...]`` of the entries that are present.
    """
    noise = torch.as_tensor(noise_variance, dtype=y.real.dtype, device=y.device)
    present = (y.detach().abs() + noise.detach()) < math.inf
    y = torch.where(present, y, 0)
    H = torch.where(present.unsqueeze(-1), H, 0)
    noise = torch.where(present, noise, 1)
    entries, wide = y.shape[-1], widest(y.device)
    spread = matvec(abs_squared(H.detach()), belief.variance.detach())
    beyond = spread >= _SHARPEST[noise.dtype] / max(entries, 1) * noise.detach()
    # With no values to choose by, several entries take the form that is safe at any SNR.
    sharp = bool(beyond.any()) if readable(beyond) else entries > 1
    # Each form gives the negative log-likelihood, nll, less its constant.
    if entries == 1 and not sharp:
        belief, nll = _condition_on_scalar(belief, y, H.squeeze(-2), noise)
    elif wide == torch.complex64 and not sharp:
        belief, nll = _condition_in_turn(belief, y, H, noise)
    else:
        data = _cast(belief, wide), y.to(wide), H.to(wide), noise.to(wide).real
        belief, nll = (
            _condition_root(*data, torch.finfo(y.dtype)) if sharp else _condition_at_once(*data)
        )
        belief, nll = _cast(belief, y.dtype), nll.to(noise.dtype)
    return belief, -nll - math.log(math.pi) * present.sum(-1, dtype=noise.dtype)


def _condition_on_scalar(
    belief: Gaussian, y: Tensor, row: Tensor, noise: Tensor
) -> tuple[Gaussian, Tensor]:
    """Joseph's update. Like the other forms, it also returns log det S + eᴴ S⁻¹ e."""
    mean, covariance = belief
    column = row.conj()
    cross = matvec(covariance, column)
    total = (row * cross).sum(-1, keepdim=True).real + noise
    # An exact observation of what is already certain says nothing.
    total = torch.where(total > 0, total, 1)
    gain, innovation = cross / total, y - (row * mean).sum(-1, keepdim=True)
    covariance = covariance - _outer(gain, cross)
    # Zero but for rounding: subtracting it restores what the line above cancelled.
    excess = matvec(covariance, column) - gain * noise
    covariance = hermitian(covariance - _outer(excess, gain))
    nll = total.log() + abs_squared(innovation) / total
    return Gaussian(mean + gain * innovation, covariance), nll.squeeze(-1)


def _condition_in_turn(
    belief: Gaussian, y: Tensor, H: Tensor, noise: Tensor
) -> tuple[Gaussian, Tensor]:
    """An entry at a time, since solving for all at once loses too much in single precision."""
    total = noise.new_zeros(())
    for value, row, variance in zip(y.split(1, -1), H.unbind(-2), noise.split(1, -1), strict=True):
        belief, nll = _condition_on_scalar(belief, value, row, variance)
        total = total + nll
    return belief, total


def _condition_root(
    belief: Gaussian, y: Tensor, H: Tensor, noise: Tensor, precision: torch.finfo
) -> tuple[Gaussian, Tensor]:
    """Potter's updates of a square root of P, an entry at a time: slow, but safe at any SNR."""
    tiny = precision.tiny / precision.eps
    mean, nll = belief.mean, noise.new_zeros(1)
    correlation, scale = _correlation(belief, tiny)
    # Rounding may have left P a little indefinite.
    values, vectors = torch.linalg.eigh(correlation.detach())
    floor = 4 * mean.shape[-1] * torch.finfo(values.dtype).eps * values[..., -1:].clamp_min(1)
    lift = (vectors * (floor - values).clamp_min(0).unsqueeze(-2)) @ vectors.mH
    deviation = scale * belief.variance.detach()
    root = deviation.unsqueeze(-1) * torch.linalg.cholesky_ex(correlation + lift).L
    entries = y.split(1, -1), H.unbind(-2), noise.clamp_min(tiny).split(1, -1)
    for value, row, variance in zip(*entries, strict=True):
        seen = matvec(root.mT, row).conj()
        total = abs_squared(seen).sum(-1, keepdim=True) + variance
        gain, innovation = matvec(root, seen) / total, value - (row * mean).sum(-1, keepdim=True)
        mean = mean + gain * innovation
        root = root - _outer(gain / (1 + variance.sqrt() * total.rsqrt()), seen)
        # An exact observation of what is already certain says nothing.
        informative = total > tiny
        nll = nll + informative * total.log() + informative * abs_squared(innovation) / total
    return Gaussian(mean, hermitian(root @ root.mH)), nll.squeeze(-1)


def _correlation(belief: Gaussian, tiny: float) -> tuple[Tensor, Tensor]:
    """P with a unit diagonal, whose rank is free of units, and the scale ``[..., n]`` used."""
    variance = belief.variance.detach()
    scale = torch.where(variance > tiny, variance.rsqrt(), 0)
    correlation = belief.covariance * _outer(scale, scale)
    # One batch item that has gone NaN must not make a solver raise for all.
    return torch.where(correlation.isfinite(), correlation, 0).to(widest(scale.device)), scale


def _condition_at_once(
    belief: Gaussian, y: Tensor, H: Tensor, noise: Tensor
) -> tuple[Gaussian, Tensor]:
    """P⁺ = (I + P G)⁻¹ P with G = Hᴴ R⁻¹ H, which inverts neither P nor an m × m matrix."""
    mean, covariance = belief
    weighted = H.mH * noise.reciprocal().unsqueeze(-2)
    information = weighted @ H
    identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
    system = identity + covariance @ information
    shrink = torch.linalg.inv_ex(system).inverse
    innovation = y - matvec(H, mean)
    pull = matvec(shrink.mH, matvec(weighted, innovation))
    shift = matvec(covariance, pull)
    # eᴴ S⁻¹ e as a sum of two positive terms, since Woodbury's difference cancels at high SNR.
    misfit = (abs_squared(innovation - matvec(H, shift)) / noise + noise.log()).sum(-1)
    nll = misfit + (pull.conj() * shift).real.sum(-1) + system.slogdet().logabsdet
    return Gaussian(mean + shift, hermitian(shrink @ covariance)), nll


def whiten(y: Tensor, H: Tensor, noise_covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Turn an observation in coloured noise into one in independent noise of variance 1.

    Args:
        y: ``[..., m]``. Missing entries stay missing.
        H: ``[..., m, n]``.
        noise_covariance: ``[..., m, m]``, positive definite.

    Returns:
        The new y and H, and the term ``[...]`` to add to their log-likelihood.
    """
    present = y.isfinite()
    covariance = noise_covariance.to(widest(y.device))
    if not readable(present) or not present.all():
        identity = torch.eye(y.shape[-1], device=y.device)
        both = present.unsqueeze(-1) & present.unsqueeze(-2)
        covariance = torch.where(both, covariance, identity)
        H = torch.where(present.unsqueeze(-1), H, 0)
    root = torch.linalg.cholesky(covariance)
    values = torch.where(present, y, 0).unsqueeze(-1).to(root.dtype)
    values = torch.linalg.solve_triangular(root, values, upper=False).squeeze(-1)
    rows = torch.linalg.solve_triangular(root, H.to(root.dtype), upper=False)
    offset = -2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    white = torch.where(present, values.to(y.dtype), math.nan)
    return white, rows.to(y.dtype), offset.to(y.real.dtype)


def hedge(
    predicted: Gaussian, updated: Gaussian, theta: Tensor, output_map: Tensor | None = None
) -> Gaussian:
    """Turn a Kalman update into the H∞ update, whose information is lower by θ Lᴴ L.

    That is one more observation, of L x at its predicted value and with variance −1/θ.

    Args:
        predicted: The belief before ``condition``.
        updated: The belief after it.
        theta: ``[...]``, at least 0.
        output_map: L, ``[..., outputs, n]``; the identity by default.

    Raises:
        ValueError: If θ is infeasible. The message gives the largest feasible value. Where
            values cannot be read, as under ``vmap``, the result is NaN instead.
    """
    cross, spread = _output_moments(updated, output_map)
    identity = torch.eye(spread.shape[-1], dtype=spread.dtype, device=spread.device)
    scale = theta[..., None, None]
    root, failed = torch.linalg.cholesky_ex(identity - scale * spread)
    if found(failed):
        asked, limit = torch.broadcast_tensors(theta, 1 / _largest_eigenvalue(spread))
        excess = torch.where(failed > 0, asked / limit, 0).flatten()
        if excess.max() > 0:
            asked, limit = asked.flatten()[excess.argmax()], limit.flatten()[excess.argmax()]
            raise ValueError(
                f"theta (θ) = {asked.item():.6g} is infeasible: the largest feasible value at "
                f"this step is just under {limit.item():.6g}"
            )
    if not readable(failed):
        scale = torch.where(failed[..., None, None] > 0, math.nan, scale)
    gain = scale * torch.cholesky_solve(cross, root).mH
    shift = updated.mean - predicted.mean
    if output_map is not None:
        shift = matvec(output_map, shift)
    covariance = hermitian(updated.covariance + gain @ cross)
    return Gaussian(updated.mean + matvec(gain, shift), covariance)


def feasible_theta(updated: Gaussian, theta: Tensor, output_map: Tensor | None = None) -> Tensor:
    """Lower θ ``[...]`` where ``hedge`` would fail or nearly so.

    θ is unchanged up to 90% of its limit. Beyond that it falls so that the update lifts no output's
    variance past 9/θ; a cap at a share of the limit would blow up over a run of missing data.
    """
    spread = _output_moments(updated, output_map)[1]
    # The trace bounds the largest eigenvalue, at a small part of its cost.
    most = theta.detach() * spread.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
    if readable(most) and (most <= NEAR_LIMIT).all():
        return theta + torch.zeros_like(most)
    largest = _largest_eigenvalue(spread)
    load = theta * largest
    near = load > NEAR_LIMIT
    return torch.where(near, (1 - load / 9).clamp_min(0) / torch.where(near, largest, 1), theta)


def _output_moments(belief: Gaussian, output_map: Tensor | None) -> tuple[Tensor, Tensor]:
    """L P and L P Lᴴ."""
    if output_map is None:
        return belief.covariance, belief.covariance
    cross = output_map @ belief.covariance
    return cross, hermitian(cross @ output_map.mH)


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    # One batch item that has gone NaN must not make the solver raise for all.
    return torch.linalg.eigvalsh(torch.where(matrix.isfinite(), matrix, 0))[..., -1]


def smooth(
    filtered: Gaussian, later: Gaussian, transition: Tensor, process_noise: Tensor
) -> Gaussian:
    """One backward step of the Rauch-Tung-Striebel smoother, in Joseph's form.

    Args:
        filtered: The belief at this step given the observations so far.
        later: The belief at the next step given all observations.
        transition: F from this step to the next, ``[..., n, n]``.
        process_noise: Q from this step to the next, ``[..., n, n]``.
    """
    predicted = predict(filtered, transition, process_noise)
    precision = torch.finfo(filtered.mean.dtype)
    correlation, scale = _correlation(predicted, precision.tiny / precision.eps)
    # As a number, the tolerance would become a tensor in double precision.
    tolerance = correlation.real.new_full((), 4 * precision.eps)
    inverse = torch.linalg.pinv(correlation, rtol=tolerance, hermitian=True)
    inverse = inverse * _outer(scale, scale)
    cross = (filtered.covariance @ transition.mH).to(inverse.dtype)
    gain = cross @ inverse
    # Multiplying by an ill-conditioned inverse leaves a residual that a solver would not.
    gain = gain + (cross - gain @ predicted.covariance.to(inverse.dtype)) @ inverse
    gain = gain.to(transition.dtype)
    kept = torch.eye(gain.shape[-1], dtype=gain.dtype, device=gain.device) - gain @ transition
    covariance = kept @ filtered.covariance @ kept.mH
    covariance = covariance + gain @ (process_noise + later.covariance) @ gain.mH
    mean = filtered.mean + matvec(gain, later.mean - predicted.mean)
    return Gaussian(mean, hermitian(covariance))


def mix(modes: Gaussian, log_probability: Tensor, switching: Tensor) -> Mixture:
    """The IMM's interaction: each mode's belief and probability after a possible switch.

    Args:
        modes: Mean ``[..., modes, n]`` and covariance ``[..., modes, n, n]``.
        log_probability: ``[..., modes]``, normalised.
        switching: ``[..., modes, modes]``, where entry ``[i, j]`` is P(i → j).
    """
    possible = switching > 0
    log_switching = torch.where(possible, torch.where(possible, switching, 1).log(), IMPOSSIBLE)
    joint = log_switching.mT + log_probability.clamp_min(IMPOSSIBLE).unsqueeze(-2)
    return Mixture(_blend(modes, joint.softmax(-1)), joint.logsumexp(-1))


def reweigh(log_probability: Tensor, log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """Bayes' rule on ``[..., modes]``: the new log-probabilities and the log-evidence ``[...]``."""
    log_likelihood = log_likelihood.clamp_min(IMPOSSIBLE)
    # A large common term would round the prior away.
    common = log_likelihood.detach().amax(-1, keepdim=True)
    joint = log_probability + (log_likelihood - common)
    return joint.log_softmax(-1), joint.logsumexp(-1) + common.squeeze(-1)


def merge(modes: Gaussian, log_probability: Tensor) -> Gaussian:
    """The mean ``[..., n]`` and covariance of a mixture, with arguments as for ``mix``."""
    mean, covariance = _blend(modes, log_probability.softmax(-1).unsqueeze(-2))
    return Gaussian(mean.squeeze(-2), covariance.squeeze(-3))


def _blend(modes: Gaussian, weights: Tensor) -> Gaussian:
    """Match the moments of one mixture for each row of ``weights`` ``[..., rows, modes]``."""
    weights = weights.to(modes.mean.dtype)
    mean = weights @ modes.mean
    offset = modes.mean.unsqueeze(-3) - mean.unsqueeze(-2)
    between = (weights.unsqueeze(-1) * offset).mT @ offset.conj()
    within = (weights @ modes.covariance.flatten(-2)).unflatten(-1, between.shape[-2:])
    return Gaussian(mean, hermitian(within + between))
