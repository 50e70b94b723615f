"""The tracker for channels that move within a symbol."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchchan.checks import whole
from torchchan.devices import on_cpu
from torchchan.filters import Gaussian, IMMFilter, KalmanFilter, Mixture
from torchchan.filters.steps import matvec
from torchchan.models.bases import CoefficientModel, legendre_basis, yule_walker
from torchchan.ofdm.constellation import points
from torchchan.ofdm.modem import Modem
from torchchan.statistics.running import DelayGrid, RunningProfile, Snapshot
from torchchan.trackers.bem import bank
from torchchan.trackers.bem.call import BEMEstimate, Call, SymbolCells
from torchchan.trackers.bem.detection import Guess, interference
from torchchan.trackers.bem.model import BEM, per_tap
from torchchan.trackers.interface import State, check_state, pack_state

_TERMS = 3
_DOPPLERS = (0.004, 0.01, 0.025, 0.06, 0.14, 0.31)
_STAY = 0.98
# Below this Doppler a Yule-Walker AR(1) trusts its own forecast too much.
_OVERCONFIDENT = 0.19
_REACH = 31
_MOST_SUBCARRIERS = 1024


class ICITracker(nn.Module):
    """Tracks a channel through its own ICI, and needs no channel statistics.

    Within a symbol, each eigenmode of the learned power delay profile is a Legendre basis expansion
    model (BEM) of order 2, whose coefficients an IMM over Doppler follows. A symbol is taken first
    on its pilots, then on soft decisions from the ICI equaliser. Gradients flow through the
    filters; decisions and the learned statistics count as constants.

    Args:
        subcarriers: The FFT size. The grid must hold all of it, with NaN in the guards.
        prefix: In samples. Paths are sought within it.
        constellation: Of the data, at unit mean energy.
        passes: Rounds of equalising and updating for each symbol.
        doppler: Largest Doppler shift times the symbol period: one value for a single Kalman
            filter, or one for each mode. By default six, from 0.004 to 0.31.

    Example:
        >>> out = ICITracker(subcarriers=64, prefix=16, constellation="qpsk")(received, known)
        >>> noise = out.noise_variance[..., None]
        >>> symbols, variance = equalize_ici(received, out.ici, noise, out.variance, known)
    """

    @on_cpu()
    def __init__(
        self,
        subcarriers: int,
        prefix: int,
        constellation: str = "qpsk",
        *,
        passes: int = 2,
        doppler: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.subcarriers = whole("subcarriers", subcarriers, 8, _MOST_SUBCARRIERS)
        self.passes = whole("passes", passes, 1, 100)
        self._grid = DelayGrid.within(subcarriers, Modem(subcarriers, prefix).prefix)
        self._points = points(constellation, torch.complex128)
        self._basis = legendre_basis(subcarriers, _TERMS)
        dopplers = bank.per_mode(_DOPPLERS if doppler is None else doppler)
        self.mode_dopplers = torch.tensor(dopplers, dtype=torch.float64)
        models = (yule_walker(self._basis, speed, prefix) for speed in dopplers)
        A, U, prior = map(torch.stack, zip(*models, strict=True))
        caution = (_OVERCONFIDENT / self.mode_dopplers).clamp(1, 100)[:, None, None]
        self._model = CoefficientModel(A, caution * U, prior)
        # This is the IMM of one eigenmode of unit power; each symbol's step spans all of them.
        members = [KalmanFilter(F, Q) for F, Q in zip(A, caution * U, strict=True)]
        self._imm = IMMFilter(members, bank.sticky(len(members), _STAY)).stepper()

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        data: Tensor | None = None,
    ) -> BEMEstimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        ``data`` marks the cells that carry data; by default all that are finite and not known.
        """
        call = Call(received, known, data, self.subcarriers)
        device = received.device
        grid, basis = DelayGrid(*(x.to(device) for x in self._grid)), self._basis.to(device)
        model = CoefficientModel(*(x.to(device) for x in self._model))
        belief = self._imm.initial_state([call.items], covariance=0 * model.covariance[0])
        profile = RunningProfile.blank(grid, call.items)
        axes = torch.zeros_like(profile.scatter[..., :1])
        if state is not None:
            check_state(state, "ICITracker", call.shape)
            profile, axes = RunningProfile(*state["profile"]), state["axes"]
            if profile.powers.shape[-1] != len(grid.delays):
                raise ValueError("state comes from a tracker with another prefix")
            belief = bank.restored(state, len(model.covariance), axes.shape[-1] * _TERMS)

        for cells in call:
            power = cells.received.detach().abs().square().nanmean(-1).nan_to_num()
            profile = profile.screened(grid, power)
            usable = (power > 0) & ~profile.is_impulse(power)
            kept = torch.where(usable[:, None], cells.received, math.nan)
            cells = SymbolCells(kept, cells.known, cells.data & usable[:, None])
            earlier = axes * (profile.age > 0)[:, None, None]
            axes, energy = profile.eigenmodes(grid)
            bem = BEM(basis, grid.space @ axes)
            F, Q = _carried_over(model, axes.mH @ earlier, energy)
            predicted = self._imm.predict(belief, transition=F.unbind(1), process_noise=Q.unbind(1))
            belief, guess = self._take(cells, bem, predicted, profile.noise)
            merged = bank.merged(belief)
            snapshot = _snapshot(cells, bem, merged, guess, profile.noise)
            profile = profile.updated(grid, snapshot, usable & (guess.sent != 0).any(-1))
            probability = belief.log_probability.exp()
            call.record(
                bem,
                bank.merged(predicted),
                merged,
                mode_probability=probability,
                doppler=probability @ self.mode_dopplers.to(device),
                noise_variance=torch.where(profile.age > 0, profile.noise, 0),
            )
        fields = bank.stored(belief) | {"profile": [*profile], "axes": axes}
        state, modes = pack_state("ICITracker", call.shape, **fields), self.mode_dopplers.shape
        return call.estimate(
            basis, _REACH, state, mode_probability=modes, doppler=(), noise_variance=()
        )

    def _take(
        self, cells: SymbolCells, bem: BEM, predicted: Mixture, noise: Tensor
    ) -> tuple[Mixture, Guess]:
        """The belief after one symbol, and the guess at what was sent that it rests on."""
        noise, undecided = noise[:, None], bool(cells.data.any())
        guess = Guess.of_pilots(cells, bem)
        rows = (cells.known != 0).any(0) if undecided else slice(None)
        per_mode = bem._replace(shapes=bem.shapes[:, None])
        residual_ici = interference(per_mode, predicted.modes, cells.data[:, None])
        variance = (noise[:, None] + residual_ici)[..., rows]
        belief, _ = self._imm.update(
            predicted, guess.y[:, rows], guess.H[:, rows], variance.unbind(1)
        )
        for _ in range(self.passes if undecided else 0):
            guess = Guess.soft(cells, bem, bank.merged(belief), noise, self._points)
            # Each pass starts from the forecast, or the same cells would count twice.
            belief, _ = self._imm.update(predicted, guess.y, guess.H, noise + guess.residual_ici)
        return belief, guess


@torch.no_grad()
def _snapshot(
    cells: SymbolCells, bem: BEM, belief: Gaussian, guess: Guess, noise: Tensor
) -> Snapshot:
    """What the residual of one symbol says about the channel and the noise."""
    present = cells.received.isfinite()
    expected = matvec(guess.H, belief.mean)
    weight, count = present / (noise[:, None] + guess.residual_ici), present.sum(-1)
    misfit = (cells.received - expected).abs().square() + guess.residual_ici
    misfit = torch.where(present, misfit, 0)
    fitted = (((guess.H @ belief.covariance) * guess.H.conj()).real.sum(-1) * weight).sum(-1)
    information = (weight * guess.sent.abs().square()).mean(-1).clamp_min(1e-3 / noise)
    pull = torch.where(present, weight * guess.sent.conj() * (guess.y - expected), 0)
    channel = bem.coefficients(belief.mean)[..., 0] + pull / information[:, None]
    return Snapshot(channel, 1 / information, misfit.sum(-1) / (count - fitted).maximum(count / 5))


def _carried_over(
    model: CoefficientModel, overlap: Tensor, energy: Tensor
) -> tuple[Tensor, Tensor]:
    """F and Q from one symbol's eigenmodes to the next one's, given their inner products.

    What the earlier modes did not span starts from the prior.
    """
    power = torch.diag_embed(energy).to(overlap)
    new = torch.eye(power.shape[-1], device=power.device) - overlap @ overlap.mH
    process_noise = per_tap(model.process_noise, power[:, None])
    process_noise = process_noise + per_tap(model.covariance, (new @ power @ new)[:, None])
    return per_tap(model.transition, overlap[:, None]), process_noise
