"""Genie-aided baselines: given the Doppler, the power delay profile and the noise variance."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchchan.checks import number
from torchchan.devices import require_double
from torchchan.filters import Gaussian, condition, feasible_theta, hedge, predict
from torchchan.filters.parameters import Positive
from torchchan.filters.steps import matvec
from torchchan.models.delay_profile import KnownProfile, given_noise
from torchchan.models.fading import tuned_model
from torchchan.trackers.interface import (
    Estimate,
    State,
    check_state,
    pack_state,
    pilot_cells,
    shared_pilots,
)


class _GenieAided(nn.Module):
    def __init__(
        self,
        doppler: float,
        delays: Sequence[float],
        powers: Sequence[float] | None,
        noise_variance: float,
    ) -> None:
        super().__init__()
        self.doppler = number("doppler", doppler, 0)
        self.profile = KnownProfile(delays, powers)
        self.noise_variance = given_noise(noise_variance, self.profile.power)

    def _observe(self, received: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Reduce the cells to the channel's eigenmodes, in double precision.

        Returns:
            The eigenmodes ``[subcarriers, rank]``; the matched filter's output Bᴴ R⁻¹ y,
            ``[..., symbols, rank]``; and each cell's inverse noise variance. That has length 1 on
            batch axes whose pilots agree, so that their covariances are computed once.
        """
        cells, weight = pilot_cells(received, known)
        require_double(type(self).__name__, cells.device)
        basis = self.profile.eigenmodes(cells.shape[-1], 1e-3 * self.noise_variance).to(
            cells.device
        )
        precision = shared_pilots(weight).double() / self.noise_variance
        return basis, (precision * cells) @ basis.conj(), precision


def _cell_variance(basis: Tensor, covariance: Tensor) -> Tensor:
    """The diagonal of B P Bᴴ, ``[..., subcarriers]``, for P ``[..., rank, rank]``."""
    products = (basis[:, :, None] * basis.conj()[:, None, :]).flatten(1)
    return (covariance.flatten(-2) @ products.mT).real.clamp_min(0)


def _information(basis: Tensor, precision: Tensor) -> Tensor:
    """Bᴴ R⁻¹ B, ``[..., rank, rank]``, for the inverse noise ``[..., subcarriers]``."""
    products = basis.conj()[:, :, None] * basis[:, None, :]
    return torch.tensordot(precision.to(basis.dtype), products, 1)


def across_frequency(basis: Tensor, matched: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The LMMSE estimate of one symbol's channel B z, and its variance, ``[..., subcarriers]``.

    Args:
        basis: The eigenmodes B, for a white z, ``[subcarriers, rank]``.
        matched: Bᴴ R⁻¹ y, ``[..., rank]``.
        precision: Each cell's inverse noise variance, ``[..., subcarriers]``.
    """
    identity = torch.eye(basis.shape[-1], device=basis.device)
    covariance = torch.linalg.inv(identity + _information(basis, precision))
    return matvec(covariance, matched) @ basis.mT, _cell_variance(basis, covariance)


class LMMSETracker(_GenieAided):
    """The linear MMSE estimate from the newest symbol that has pilots.

    Args:
        doppler: Largest Doppler shift times the symbol period. It only fades the estimate, by the
            Jakes correlation, over symbols that have no pilots.
        delays: Of the paths, in samples; the grid's width is taken as the FFT size.
        powers: Of the paths; equal shares of 1 if None.
        noise_variance: E|n|² of one cell.
    """

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown."""
        basis, matched, precision = self._observe(received, known)
        *batch, symbols, _ = matched.shape
        shape = torch.Size([*batch, symbols, len(basis)])
        channel, variance = across_frequency(basis, matched, precision)
        channel = channel.to(received.dtype)
        variance = variance.to(channel.real.dtype).expand(shape)

        # Slot 0 holds what came before this call.
        if state is None:
            before = channel.new_zeros(*batch, 1, len(basis))
            state = {"channel": before, "variance": before.real + self.profile.power, "age": 0}
        else:
            check_state(state, "LMMSETracker", shape)
        slots = torch.arange(symbols + 1, device=basis.device)
        has_pilots = nn.functional.pad((precision > 0).any(-1), (1, 0)).expand(*batch, -1)
        newest = (slots * has_pilots).cummax(-1).values
        age = (slots - newest + state["age"] * (newest == 0))[..., None]
        channel, variance = (
            torch.cat([state[name], values], -2).take_along_dim(newest[..., None], -2)
            for name, values in (("channel", channel), ("variance", variance))
        )
        state = pack_state(
            "LMMSETracker",
            shape,
            channel=channel[..., -1:, :].clone(),
            variance=variance[..., -1:, :].clone(),
            age=age[..., -1, :].clone(),
        )
        kept = torch.special.bessel_j0(2 * math.pi * self.doppler * age.double())
        kept = torch.where(age == 0, 1, kept)
        lost = ((1 - kept**2) * self.profile.power).to(variance)
        kept = kept.to(variance)
        return Estimate(
            (kept * channel)[..., 1:, :], (kept**2 * variance + lost)[..., 1:, :], state
        )


class KalmanTracker(_GenieAided):
    """One Kalman filter over the eigenmodes of a power delay profile, tuned to the Doppler.

    With ``theta`` above 0 it is the H∞ filter.

    Args:
        doppler: Largest Doppler shift times the symbol period.
        delays: Of the paths, in samples; the grid's width is taken as the FFT size.
        powers: Of the paths; equal shares of 1 if None.
        noise_variance: E|n|² of one cell.
        pilot_energy: The mean of ``|known|²`` over all cells. It only tunes the poles, and being
            a few times off costs little.
        theta: The H∞ level for the mean squared error of a cell over the channel's power, applied
            at each symbol that has pilots. A call for which it is infeasible raises ``ValueError``.
        trainable: Learn the Doppler that sets the transition and the process noise, the noise
            variance and θ, from the given values. θ is then lowered where it would be infeasible.
    """

    def __init__(
        self,
        doppler: float,
        delays: Sequence[float],
        powers: Sequence[float] | None,
        noise_variance: float,
        pilot_energy: float = 0.25,
        theta: float = 0.0,
        trainable: bool = False,
    ) -> None:
        super().__init__(doppler, delays, powers, noise_variance)
        self.pilot_energy = max(number("pilot_energy", pilot_energy, 0), 1e-6)
        self.theta = number("theta", theta, 0)
        self.factors = Positive(torch.ones(3)) if trainable else None

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown."""
        basis, matched, precision = self._observe(received, known)
        *batch, symbols, rank = matched.shape
        shape = torch.Size([*batch, symbols, len(basis)])
        energy = basis.abs().square().sum(0)
        speed, noisier, caution = (1, 1, 1) if self.factors is None else self.factors().double()
        matched, precision = matched / noisier, precision / noisier
        snr = energy * self.pilot_energy / (self.noise_variance * noisier)
        model = tuned_model(torch.full_like(energy, self.doppler) * speed, snr)
        transition, process_noise, prior = (torch.block_diag(*part).to(basis) for part in model)
        values = slice(None, None, len(prior) // rank)
        selector = torch.eye(len(prior)).to(basis)[values]
        output_map = (energy / energy.sum()).sqrt()[:, None] * selector
        H, name = basis @ selector, f"KalmanTracker with {rank} modes"
        if state is None:
            mean, covariance = basis.new_zeros(*batch, len(prior)), prior
        else:
            check_state(state, name, shape)
            mean, covariance = state["mean"], state["covariance"]

        patterns = torch.broadcast_shapes(precision.shape[:-2], covariance.shape[:-2])
        present = precision > 0
        noises = torch.where(present, 1 / torch.where(present, precision, 1), math.inf)
        pilots = present.reshape(present.shape[:-2].numel(), symbols, len(basis)).any(0)
        thetas = self.theta * present.any(-1).double() * caution
        informations, pulls = _information(basis, precision).unbind(-3), matched.unbind(-2)
        mean_rows = [matched.new_zeros(*batch, 0, rank)]
        covariance_rows = [matched.new_zeros(*patterns, 0, rank, rank)]
        # The covariance does not depend on the data. So the filter's steps run once for each
        # pilot pattern, on a zero mean, and the gain P⁺ Hᴴ R⁻¹ then serves the whole batch.
        belief = Gaussian(torch.zeros_like(prior[0]), covariance)
        for step, (noise, columns) in enumerate(zip(noises.unbind(-2), pilots, strict=True)):
            predicted = belief = predict(belief, transition, process_noise)
            if (noise := noise[..., columns]).numel():
                belief, _ = condition(predicted, torch.zeros_like(noise).to(H), H[columns], noise)
                if self.theta:
                    theta = thetas[..., step]
                    if self.factors is not None:
                        theta = feasible_theta(belief, theta, output_map)
                    belief = hedge(predicted, belief, theta, output_map)
            forecast = mean @ transition.mT
            pull = pulls[step] - matvec(informations[step], forecast[..., values])
            mean = forecast + matvec(belief.covariance[..., values], pull)
            for x, P in ((forecast, predicted), (mean, belief)):
                # Copies, since a view would keep each step's whole covariance alive.
                block = P.covariance[..., None, values, values].clone()
                mean_rows.append(x[..., None, values].clone())
                covariance_rows.append(block.expand(*patterns, 1, rank, rank))

        means = torch.cat(mean_rows, -2).unflatten(-2, (symbols, 2)).movedim(-2, 0)
        covariances = torch.cat(covariance_rows, -3).unflatten(-3, (symbols, 2)).movedim(-3, 0)
        prediction, channel = (means @ basis.mT).to(received.dtype)
        before, after = _cell_variance(basis, covariances).to(channel.real.dtype)
        state = pack_state(name, shape, mean=mean, covariance=belief.covariance)
        return Estimate(channel, after.expand(shape), state, prediction, before.expand(shape))
