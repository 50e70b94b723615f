"""Banelli and Rugini: an H∞ filter on a windowed BEM, which learns its own model."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchchan import filters
from torchchan.channels.fading import per_path
from torchchan.checks import number, whole
from torchchan.devices import on_cpu
from torchchan.filters import Gaussian, HInfinityFilter, IMMFilter, Mixture
from torchchan.filters.cycle import HInfinityTerms
from torchchan.models.bases import band_window, exponential_basis, orthonormal, yule_walker
from torchchan.models.delay_profile import given_noise
from torchchan.ofdm.modem import Modem
from torchchan.trackers.bem import bank
from torchchan.trackers.bem.call import BEMEstimate, Call, SymbolCells
from torchchan.trackers.bem.model import BEM, path_shapes, per_tap
from torchchan.trackers.interface import State, check_state, pack_state

# Of the pilots' information, the most that a capped θ takes away. The paper's θ takes a tenth.
_CAPPED_SHARE = 0.25


class _Moments(NamedTuple):
    """Running means of c′ cᴴ, c cᴴ and v vᴴ with v = c′ − A c, ``[items, 1, states, states]``."""

    lagged: Tensor
    same: Tensor
    residual: Tensor

    def transition(self) -> Tensor:
        # Solving afresh avoids the drift of the paper's recursion for the inverse.
        return torch.linalg.solve_ex(self.same, self.lagged, left=False).result

    def updated(self, before: Tensor, after: Tensor, forecast: Tensor, rate: Tensor) -> "_Moments":
        pairs = (after, before), (before, before), (after - forecast, after - forecast)
        return _Moments(
            *(
                mean + rate * (left[..., None] * right[..., None, :].conj() - mean)
                for mean, (left, right) in zip(self, pairs, strict=True)
            )
        )


class BanelliTracker(nn.Module):
    """Tracks a channel that moves within the symbol from isolated pilots, through a window.

    See Banelli and Rugini, "An H-infinity filtering approach for robust tracking of OFDM
    doubly-selective channels". Each pilot needs ``2 * band`` empty subcarriers on each side. The
    results describe the channel itself, without the window.

    Args:
        subcarriers: The FFT size.
        prefix: In samples.
        doppler: The assumed largest Doppler shift times the symbol period. Several give an IMM.
        delays: Of the paths, in samples.
        powers: Of the paths; equal shares of 1 if None.
        noise_variance: E|n|² of one cell.
        theta: The H∞ level, for paths of mean power 1 as in the paper; 0 is the Kalman filter.
        cap_theta: Hold θ to a quarter of the information that each symbol's pilots carry, which
            keeps it feasible and the filter stable. With more paths than pilots that is 0.
            Otherwise a θ above half of it warns, and one past its bound is a ``ValueError``.
        forgetting: Of the running estimates of transition and process noise; 1 fixes the model.
        terms: Of the basis: exponentials half a subcarrier spacing apart.
        band: The subcarriers on each side to which the window confines a pilot.
        window_shift: The Doppler that the window is designed for, in subcarrier spacings.
        stay: With several Dopplers, the probability of keeping one from symbol to symbol.
        ici_reach: The neighbours on each side that the estimate's ``ici`` holds; 0 for none.
        trainable: Learn the starting transition and process noise, the noise scale, θ and the
            switching matrix. It implies ``cap_theta``.
    """

    @on_cpu()
    def __init__(
        self,
        subcarriers: int,
        prefix: int,
        doppler: float | Sequence[float],
        delays: Sequence[float],
        powers: Sequence[float] | None,
        noise_variance: float,
        *,
        theta: float = 0.05,
        cap_theta: bool = False,
        forgetting: float = 0.995,
        terms: int = 5,
        band: int = 2,
        window_shift: float = 0.5,
        stay: float = 0.98,
        ici_reach: int = 8,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.subcarriers = Modem(subcarriers, prefix).subcarriers
        paths, dopplers = per_path(delays, powers), bank.per_mode(doppler)
        self.noise_variance = given_noise(noise_variance, paths[1].sum().item())
        self.forgetting = number("forgetting", forgetting, 0.5, 1)
        if len(dopplers) > 1 and forgetting < 1:
            raise ValueError("several values of doppler are fixed models, so set forgetting=1")
        self.cap_theta, self.band = cap_theta or trainable, band
        self.ici_reach = whole("ici_reach", ici_reach, 0)
        self._window = window = band_window(subcarriers, band, window_shift)

        places = torch.arange(whole("terms", terms, 1, min(subcarriers, 15))) - (terms - 1) / 2
        waves = exponential_basis(subcarriers, places / 2)
        windowed = window[:, None] * waves
        basis = waves @ torch.linalg.lstsq(windowed, orthonormal(windowed)).solution
        models = [yule_walker(basis, speed, prefix, window) for speed in dopplers]
        # In the paper's coordinates A has a norm of 1,000 and does not survive single precision.
        # In these the fastest mode's coefficients are white. The filter is the same in both.
        colour = torch.linalg.cholesky(models[dopplers.index(max(dopplers))].covariance)
        white, basis, taps = torch.linalg.inv(colour), basis @ colour, len(paths[0])
        self._bem = BEM(basis, path_shapes(*paths, subcarriers))

        def whitened(covariance: Tensor) -> Tensor:
            root = white @ torch.linalg.cholesky(covariance)
            return per_tap(root @ root.mH, taps)

        # The paper's cost weighs the windowed channel's error by the window once more.
        cost = torch.linalg.qr(window[:, None] ** 2 * basis).R
        self._output_map = per_tap(cost, torch.diag(paths[1] / paths[1].mean()).sqrt())
        self._state_map = torch.linalg.pinv(self._output_map)
        members = [
            HInfinityFilter(
                per_tap(white @ A @ colour, taps), whitened(Q), theta, trainable=trainable
            )
            for A, Q, _ in models
        ]
        self.filter = IMMFilter(members, bank.sticky(len(members), stay), trainable=trainable)
        self._prior = torch.stack([whitened(model.covariance) for model in models])

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        data: Tensor | None = None,
    ) -> BEMEstimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        ``data`` marks the cells that carry data. It serves only to check the pilots' isolation.
        """
        call = Call(received, known, data, self.subcarriers)
        self._check_pilots(call.cells, marked=data is not None)
        like = call.cells.received
        imm, prior = self.filter.stepper(), self._prior.to(like)
        # The H∞ part of the update is made below, on the symbols that have pilots.
        theta = cast(HInfinityTerms, imm.hinfinity).theta.to(like.real)
        imm = replace(imm, hinfinity=None)
        bem = BEM(*(part.to(like) for part in self._bem))
        belief = imm.initial_state([call.items], covariance=prior.unbind(), dtype=like.dtype)
        moments = _Moments(imm.transition.to(like) @ prior, prior, imm.process_noise.to(like))
        learns = self.forgetting < 1
        if state is not None:
            check_state(state, "BanelliTracker", call.shape)
            belief = bank.restored(state, *prior.shape[:2])
            moments = _Moments(*state["moments"])

        overshoots = 0
        for cells in call:
            if learns:
                imm = replace(imm, transition=moments.transition(), process_noise=moments.residual)
            before, predicted = belief.modes.mean, imm.predict(belief)
            y, H = self._around_pilots(cells, bem)
            modes, log_probability = imm.update(predicted, y, H, 1.0)[0]
            has_pilots = y.isfinite().any(-1, keepdim=True).double()
            load = level = theta * has_pilots
            if level.any():
                information = self._information(H)
                modes, load = self._h_infinity_update(predicted.modes, modes, level, information)
                overshoots += int((level > information / 2).any(-1).sum())
            belief = Mixture(modes, log_probability)
            if not (self.cap_theta or modes.covariance.isfinite().all()):
                raise ValueError("BanelliTracker has diverged; lower theta, or set cap_theta=True")
            if learns:
                rate = (1 - self.forgetting) * has_pilots[..., None, None]
                moments = moments.updated(before, modes.mean, predicted.modes.mean, rate)
            call.record(
                bem,
                bank.merged(predicted),
                bank.merged(belief),
                mode_probability=log_probability.exp(),
                theta_load=load.amax(-1),
            )
        if not self.cap_theta and 2 * overshoots > call.shape[:-1].numel():
            warnings.warn(
                "BanelliTracker's theta is too large for these pilots at this SNR, so the filter "
                "may diverge; lower it, or set cap_theta=True",
                stacklevel=4,
            )
        state = pack_state("BanelliTracker", call.shape, **bank.stored(belief), moments=[*moments])
        return call.estimate(
            bem.basis, self.ici_reach, state, mode_probability=(len(prior),), theta_load=()
        )

    def _check_pilots(self, cells: SymbolCells, marked: bool) -> None:
        pilots, present = cells.known != 0, cells.received.isfinite()
        accompanied = present.roll(1, -1) | present.roll(-1, -1)
        if self.band and (pilots & present).any() and not (pilots & present & accompanied).any():
            raise ValueError(
                "BanelliTracker reads the Doppler from the empty cells beside each pilot, but they "
                "are all NaN; keep what they received, and mark the data with data="
            )
        # Without a map of the data, pilots too close for it to fit between are the only sign.
        others, reach = (cells.data, 2 * self.band) if marked else (pilots, 4 * self.band)
        if any((pilots & others.roll(by, -1)).any() for by in range(-reach, reach + 1) if by):
            raise ValueError(
                f"BanelliTracker needs {2 * self.band} empty subcarriers on each side of every "
                "pilot; in a simulation, set link=fdkd"
                + ("" if marked else ". If close pilots are a preamble, pass data= to say so")
            )

    def _around_pilots(self, cells: SymbolCells, bem: BEM) -> tuple[Tensor, Tensor]:
        """The windowed cells within ``band`` of a pilot, and their regressors, both whitened."""
        window, subcarriers = self._window.to(cells.known.device), self.subcarriers
        missing = ~cells.received.isfinite()
        wanted = _widened(cells.known != 0, self.band) & ~_widened(missing, self.band)
        rows = wanted.any(0).nonzero()[:, 0]
        if not len(rows):
            rows = rows.new_zeros(1)
        y = torch.fft.fft(window * torch.fft.ifft(torch.where(missing, 0, cells.received)))
        # Pilots are mostly the same for a whole batch, and their regressors cost many FFTs.
        shared = not cells.known.requires_grad and bool((cells.known == cells.known[:1]).all())
        known = cells.known[:1] if shared else cells.known
        H = bem._replace(basis=window[:, None] * bem.basis).regressors(known)
        correlation = torch.fft.fft(window.square(), norm="forward")
        noise = self.noise_variance * correlation[(rows[:, None] - rows) % subcarriers]
        return filters.whiten(torch.where(wanted, y, math.nan)[:, rows], H[:, rows], noise)[:2]

    def _information(self, H: Tensor) -> Tensor:
        """The least that the whitened regressors tell of any output, in θ's units, ``[items, 1]``.

        With θ a share s of this, the gain can reach 1 / (1 − s). Past 2 an update leaves a larger
        error than it found, and since Q is learned from the updates, the gain gets there long
        before θ breaks its bound.
        """
        view = H @ self._state_map.to(H)
        return _eigenvalues(view.mH @ view)[..., :1].clamp_min(0)

    def _h_infinity_update(
        self, predicted: Gaussian, updated: Gaussian, theta: Tensor, information: Tensor
    ) -> tuple[Gaussian, Tensor]:
        """The H∞ belief, and θ over its bound, ``[items, modes]``."""
        output_map = self._output_map.to(updated.mean)
        load = theta * _eigenvalues(output_map @ updated.covariance @ output_map.mH)[..., -1]
        if self.cap_theta:
            theta = theta.minimum(_CAPPED_SHARE * information)
        return filters.hedge(predicted, updated, theta, output_map), load


def _eigenvalues(matrix: Tensor) -> Tensor:
    """Rising, and with no gradient. An item that is not finite has zeros."""
    return torch.linalg.eigvalsh(torch.where(matrix.isfinite(), matrix, 0).detach())


def _widened(mask: Tensor, reach: int) -> Tensor:
    return torch.stack([mask.roll(by, -1) for by in range(-reach, reach + 1)]).any(0)
