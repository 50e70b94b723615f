"""The recursion of long runs: an IMM on each eigenmode of the last fitted power delay profile."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.filters import Gaussian, Mixture
from torchchan.filters.steps import matvec
from torchchan.trackers.hybrid.algebra import power
from torchchan.trackers.hybrid.interference import CellNoise
from torchchan.trackers.hybrid.posterior.fit import WindowFit
from torchchan.trackers.hybrid.recursion.eigenmodes import ModeChoice, decoupling
from torchchan.trackers.hybrid.recursion.fading import ORDER, FadingBank, FadingModes
from torchchan.trackers.hybrid.recursion.innovations import judged, jumps, observations
from torchchan.trackers.hybrid.site import SitePrior

_MOST_EIGENMODES = 36
_BIAS_PILOTS = 300
# The power of a gain, over its prior, that is still believed.
_LARGEST_GAIN = 25.0
_TINY = 1e-12


class Running(NamedTuple):
    """The filter's model and belief. Its ``R`` gains have unit prior variance.

    Attributes:
        responses: Of the gains, for a channel of about unit power, ``[items, R, tones]``.
        leftover: The power that they leave out, ``[items, tones]``.
        scale: The power to which those two refer, ``[items]``.
        noise: E|n|² of a cell over ``scale``, ``[items]``; 0 if no pilot has come yet.
        tone_noise: Each tone's noise over that, ``[items, tones]``.
        rotation: The Doppler centroid that is taken off, in radians a symbol, ``[items]``.
        turn: What that and the site's centroids do to the gains in a symbol, ``[items, R, R]``.
        speed: Multiplies the modes' Dopplers for each gain, ``[items, R]``.
        focus: The log Doppler around which the modes lie closest, ``[items]``.
        mean: ``[items, A, R, modes, ORDER]``.
        covariance: ``[items, A, R, modes, ORDER, ORDER]``.
        log_probability: ``[items, 1, 1, modes]``.
        misfit: The recent share of symbols whose innovations were far too large, ``[items]``.
        bias: By how much the other innovations' energy has passed its expectation, ``[items]``.
    """

    responses: Tensor
    leftover: Tensor
    scale: Tensor
    noise: Tensor
    tone_noise: Tensor
    rotation: Tensor
    turn: Tensor
    speed: Tensor
    focus: Tensor
    mean: Tensor
    covariance: Tensor
    log_probability: Tensor
    misfit: Tensor
    bias: Tensor


class EigenmodeFilter(nn.Module):
    """Solves each symbol for all gains jointly, and hands each gain's IMM one observation."""

    def __init__(self) -> None:
        super().__init__()
        self.modes = FadingModes()
        self.choice = ModeChoice()
        self.noise_map = CellNoise()
        self.log_calibration = nn.Parameter(torch.zeros(2))

    def refitted(
        self, fit: WindowFit, site: SitePrior, old: Running | None, bank: FadingBank, recent: Tensor
    ) -> Running:
        """The filter with the statistics of ``fit``, and the belief of ``old`` if there is one.

        Args:
            fit: Of the latest pilots.
            site: Gives the Doppler centroids of single paths.
            old: The filter so far.
            bank: The modes' models.
            recent: The mean weight of each tone in the latest pilot symbols, ``[items, tones]``.
        """
        solution, antennas = fit.solution, fit.solution.fitted.shape[1]
        delays = fit.window.delays
        rank = min(8 + delays.tones // 5, max(_MOST_EIGENMODES, delays.tones // 9))
        responses, leftover, drift, speed = self.choice(fit, site, rank)
        turning = decoupling(responses, recent / fit.tone_noise, fit.noise_variance / fit.scale)
        responses, drift = turning.mT @ responses, turning.mH @ drift @ turning
        speed = (power(turning) * speed.square().unsqueeze(-1)).sum(1).sqrt()
        focus = (fit.doppler + 1e-4).log()
        if old is not None:
            probability = old.log_probability[:, 0, 0].exp()
            focus = bank.likeliest(old.focus, probability, focus)
        prior = bank.prior(speed, focus)
        responses = responses * delays.centring.conj() * fit.window.has_pilots[:, None, None]
        # A centroid that is small beside the spread is mostly chance.
        centroid = fit.centroid
        rotation = 2 * math.pi * centroid**3 / (centroid.square() + fit.doppler.square() + _TINY)
        rotation = rotation * (1 - site.share(rotation))
        # Cayley's form of exp(j drift), whose eigenvalues stay on the unit circle too.
        identity = torch.eye(drift.shape[-1], dtype=drift.dtype, device=drift.device)
        turn = 2 * torch.linalg.inv_ex(identity - 0.5j * drift).inverse - identity
        # Modes far too fast for the pilots look like slow ones there, so the fit must rule.
        dopplers = self.modes.dopplers.to(rotation)
        expected = -2 * (dopplers / (2 * fit.doppler[:, None] + 0.004)).pow(4).log1p()
        expected = expected.log_softmax(-1)[:, None, None]
        if old is None:
            covariance, log_probability = prior.expand(-1, antennas, *prior.shape[2:]), expected
            mean, misfit = torch.zeros_like(covariance[..., 0]), torch.zeros_like(rotation)
        else:
            tone = solution.weights.tone[:, None]
            strength = (power(responses) * tone).sum(-1)
            floor = fit.noise / 100 + 1e-7 * strength.amax(-1)
            earlier = old.responses * (old.scale / fit.scale).sqrt()[:, None, None]
            seen = responses.conj() * tone
            gram = seen @ responses.mT + floor[:, None, None] * identity
            transfer = torch.linalg.inv_ex(gram).inverse @ (seen @ earlier.mT)
            # An old gain vouches for a new one as far as it is parallel, and not far weaker.
            ratio = strength[..., None] / ((power(earlier) * tone).sum(-1)[:, None] + _TINY)
            covered = (power(transfer) * ratio.clamp_max(3)).sum(-1)
            mean, covariance = _transferred(old, transfer, covered, rotation - old.rotation, prior)
            # No mode stays ruled out for longer than one fit lasts.
            moved = probability.unsqueeze(-1) * bank.nearest(old.focus, focus)
            probability = moved.sum(1)[:, None, None]
            log_probability = (probability + (expected - 8).exp() + 1e-30).log().log_softmax(-1)
            misfit = old.misfit
        return Running(
            responses,
            leftover,
            fit.scale,
            fit.noise_variance / fit.scale,
            fit.tone_noise,
            rotation,
            turn * torch.exp(1j * rotation)[:, None, None],
            speed,
            focus,
            mean,
            covariance,
            log_probability,
            misfit,
            torch.zeros_like(misfit) if old is None else old.bias / 2,
        )

    def forward(
        self, value: Tensor, weight: Tensor, running: Running, bank: FadingBank
    ) -> tuple[list[Tensor], Tensor, Running]:
        """Filter least-squares estimates and their weights, ``[items, A, symbols, tones]``.

        Returns:
            The channel, its variance, the prediction and its variance, all of that shape; each
            symbol's verdict and mode probabilities ``[items, symbols, 1 + modes]``; and the
            filter after the last symbol.
        """
        stepper = bank.steps(running.speed, running.focus)
        prior = bank.prior(running.speed, running.focus)
        responses, scale = running.responses, running.scale[:, None, None, None]
        sizes, known = power(responses), running.noise > 0
        value = value * scale.rsqrt()
        noise = torch.where(known, running.noise, 1)[:, None] * running.tone_noise
        weight = weight * known[:, None, None, None]
        weight = weight / (noise[:, None, None] + weight * running.leftover[:, None, None])
        strength = sizes.mean(-1).sum(-1) + _TINY
        belief = Mixture(Gaussian(running.mean, running.covariance), running.log_probability)
        misfit, bias, moments, series = running.misfit, running.bias, [], []
        biases = [bias]
        for cells, trust in zip(value.unbind(2), weight.unbind(2), strict=True):
            (mean, covariance), log_probability = stepper.predict(belief)
            mean = _mapped(running.turn, mean)
            before = _gain_moments(mean, covariance, log_probability)
            innovation, expected = cells - before[0] @ responses, before[1] @ sizes
            trust, missed, verdict, misfit = judged(
                cells, innovation, trust, expected, strength, misfit
            )
            count, energy = (trust > 0).to(trust.dtype).sum(1), trust * power(innovation)
            # A gain far beyond its prior may have run away. If it stayed sure of itself, the pilots
            # that could bring it back would pass for interference.
            runaway = (power(before[0]) - _LARGEST_GAIN).clamp_min(0) / 10
            widening = (missed / (strength + missed / 4))[:, None, None] + runaway
            variance = before[1] + widening
            nominal = (energy / (1 + trust * (variance @ sizes))).sum(1)
            cell_noise = 1 + self.noise_map.passing(nominal, count)
            trust = trust / cell_noise[:, None]

            # Innovations that stay a little too large show an error that the model lacks.
            pilots = count.sum(-1)
            excess = (nominal / cell_noise).sum(-1) - pilots
            bias = (bias * _BIAS_PILOTS + excess) / (_BIAS_PILOTS + pilots)

            row, observation = observations(responses, innovation, trust, before[0], variance)
            jump = jumps(row, observation, before[0], variance)
            covariance = covariance + (widening + jump)[..., None, None, None] * prior
            predicted = Mixture(Gaussian(mean, covariance), log_probability)
            belief, _ = stepper.update(predicted, observation, row, 1.0, block_axes=2)
            moments.append((*_gain_moments(*belief.modes, belief.log_probability), *before))
            series.append(torch.cat([verdict[:, None], belief.log_probability[:, 0, 0].exp()], -1))
            biases.append(bias)

        grids, factors = [], self.log_calibration.exp().to(sizes)
        stacked = [torch.stack(x, 2) for x in zip(*moments, strict=True)]
        unknown = (torch.stack(biases, 1) - 0.2).clamp_min(0) * running.noise[:, None]
        for place, extra in enumerate((unknown[:, 1:], unknown[:, :-1])):
            gain, error, factor = stacked[2 * place], stacked[2 * place + 1], factors[place]
            spread = error * factor / (1 + (factor - 1) * error.clamp_max(1)) @ sizes[:, None]
            spread = spread + running.leftover[:, None, None] + extra[:, None, :, None] + 1e-6
            spread = torch.where(known[:, None, None, None], spread * scale, 1)
            grids += [gain @ responses[:, None] * scale.sqrt(), spread]
        after = Running(*running[:9], *belief.modes, belief.log_probability, misfit, bias)
        return grids, torch.stack(series, 1), after


def realigned(running: Running, recent: Tensor) -> Running:
    """The filter on gains that the tones' mean weights ``recent`` ``[items, tones]`` see apart."""
    turning = decoupling(running.responses, recent / running.tone_noise, running.noise)
    shares = power(turning).mT
    covariance = shares.to(turning)[:, None] @ running.covariance.flatten(-3)
    return running._replace(
        responses=turning.mT @ running.responses,
        turn=turning.mH @ running.turn @ turning,
        speed=(shares * running.speed.square()[:, None]).sum(-1).sqrt(),
        mean=_mapped(turning.mH, running.mean),
        covariance=covariance.view(running.covariance.shape),
    )


def turning_spread(running: Running) -> Tensor:
    """The variance ``[items]`` of the paths' Doppler centroids, which the modes do not see."""
    responses, turned = running.responses, running.turn.mT @ running.responses
    whole = power(responses).sum((1, 2), keepdim=True) + _TINY
    common = (turned * responses.conj()).sum((1, 2), keepdim=True) / whole
    return (power(turned - common * responses) / whole).sum((1, 2)) / (2 * math.pi) ** 2


def _mapped(matrix: Tensor, mean: Tensor) -> Tensor:
    """``[items, R, R]`` applied across the gains of ``[items, A, R, modes, ORDER]``."""
    return (matrix[:, None] @ mean.flatten(-2)).unflatten(-1, mean.shape[-2:])


def _gain_moments(
    mean: Tensor, covariance: Tensor, log_probability: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of each gain over the modes, ``[items, A, R]``."""
    probability, gains = log_probability.exp(), mean[..., 0]
    merged = (probability * gains).sum(-1)
    spread = covariance[..., 0, 0].real + power(gains - merged.unsqueeze(-1))
    return merged, (probability * spread).sum(-1).clamp_min(_TINY)


def _transferred(
    old: Running, transfer: Tensor, covered: Tensor, turn: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The modes' means and covariances for new gains, and differences in a new rotating frame.

    Args:
        old: The filter so far.
        transfer: From its gains to the new ones, ``[items, R, R]``.
        covered: The share of each new gain that they determine, ``[items, R]``.
        turn: The growth of the frame's rotation, in radians a symbol, ``[items]``.
        prior: Stands in for what the old gains do not determine.
    """
    mean = _mapped(transfer, old.mean)
    shares = power(transfer)
    shares = shares / shares.sum(-1, keepdim=True).clamp(1 / 3, 1)
    covariance = (shares.to(mean.dtype)[:, None] @ old.covariance.flatten(-3)).unflatten(
        -1, prior.shape[-3:]
    )
    covariance = covariance + (1 - covered).clamp_min(0)[:, None, :, None, None, None] * prior
    # A gain is never less certain than its prior says.
    shrink = 1 / covariance[..., :1, :1].real.clamp_min(1)
    mean, covariance = mean * shrink[..., 0], covariance * shrink
    # Leibniz's rule for the differences of a product with a complex exponential.
    back = torch.exp(1j * turn)[:, None]
    rows = [torch.nn.functional.pad(torch.ones_like(back), (0, ORDER - 1))]
    for _ in range(ORDER - 1):
        rows.append((1 - back) * rows[-1] + back * rows[-1].roll(1, -1))
    frame = torch.stack(rows, -2)[:, None, None, None]
    return matvec(frame, mean), frame @ covariance @ frame.mH
