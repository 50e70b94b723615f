"""Ashour and El-Keyi: an IMM of Kalman filters, each on a basis of complex exponentials."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchchan.channels.fading import per_path
from torchchan.channels.switching import per_basis, per_term
from torchchan.checks import whole
from torchchan.devices import on_cpu
from torchchan.filters import Gaussian, IMMFilter, KalmanFilter, Mixture
from torchchan.filters.steps import matvec
from torchchan.models.bases import exponential_basis, independent_terms, yule_walker
from torchchan.models.delay_profile import given_noise
from torchchan.ofdm import Constellation
from torchchan.ofdm.modem import Modem
from torchchan.trackers.bem import bank
from torchchan.trackers.bem.call import BEMEstimate, Call, SymbolCells
from torchchan.trackers.bem.detection import equalized
from torchchan.trackers.bem.model import BEM, leakage, path_shapes, per_tap
from torchchan.trackers.interface import State, check_state, pack_state
from torchchan.trackers.papers.inputs import (
    directed_cells,
    start_error,
    warn_of_empty_cells,
)

# A prior this many times a path's power turns an update into least squares.
_DIFFUSE = 1e3


class AshourTracker(nn.Module):
    """Acquires the channel from a preamble, then follows it on its own hard decisions.

    See Ashour and El-Keyi, "Interactive multiple model estimation of doubly-selective channels for
    OFDM systems". With one basis it is the paper's baseline, a single Kalman filter. Gradients flow
    through the filters; decisions count as constants.

    Args:
        subcarriers: The FFT size.
        prefix: In samples.
        doppler: Largest Doppler shift times the symbol period: one value, or one for each basis.
        delays: Of the paths, in samples.
        powers: Of the paths; equal shares of 1 if None.
        noise_variance: E|n|² of one cell.
        frequencies: For each basis, those of its terms, in subcarrier spacings.
        shares: If given, the terms fade independently with these shares of a path's power. If
            None, their model is the Yule-Walker fit to Jakes fading.
        stay: The probability of keeping the basis from one symbol to the next.
        constellation: Of the data.
        forecast: Equalise with the filters' prediction, which keeps lock better than the paper's
            choice, the estimate of the symbol before.
        preamble: The symbols at the start that hold no data.
        trainable: Learn transitions, process noises, noise scales and the switching matrix.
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
        frequencies: Sequence[Sequence[float]] = ((-1, 0, 1), (-2, 0, 2)),
        shares: Sequence[float] | None = None,
        stay: float = 0.98,
        constellation: str = "qpsk",
        forecast: bool = False,
        preamble: int = 2,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.subcarriers = Modem(subcarriers, prefix).subcarriers
        self.constellation = Constellation(constellation)
        self.forecast, self.preamble = forecast, whole("preamble", preamble)
        paths = per_path(delays, powers)
        self.noise_variance = given_noise(noise_variance, paths[1].sum().item())
        bases, dopplers = per_basis(frequencies), bank.per_mode(doppler)
        (modes, terms), taps = bases.shape, len(paths[0])
        if len(dopplers) not in (1, modes):
            raise ValueError(f"got {len(dopplers)} values of doppler for {modes} bases")
        if taps * terms > subcarriers:
            raise ValueError(
                f"{taps} paths of {terms} terms are more than least squares can acquire from "
                f"{subcarriers} subcarriers"
            )
        models = [
            yule_walker(exponential_basis(subcarriers, basis), speed, prefix)
            if shares is None
            else independent_terms(per_term(shares, terms), speed)
            for basis, speed in zip(bases, dopplers * modes, strict=False)
        ]
        members = [
            KalmanFilter(per_tap(A, taps), per_tap(U, taps), trainable=trainable)
            for A, U, _ in models
        ]
        self.filter = IMMFilter(members, bank.sticky(modes, stay), trainable=trainable)
        self._prior = torch.stack([per_tap(model.covariance, taps) for model in models])
        # Modes mix term by term, but their channels add up in the union of the bases.
        union = bases.unique()
        self._embedding = per_tap(union[:, None] == bases[:, None], taps).to(self._prior)
        self._bem = BEM(exponential_basis(subcarriers, union), path_shapes(*paths, subcarriers))
        whole_numbers = bool((union == union.round()).all())
        self._reach = int(union.abs().max()) if whole_numbers else subcarriers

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
        like = call.cells.received
        imm, noise = self.filter.stepper(), self.noise_variance
        bem = BEM(*(part.to(like) for part in self._bem))
        embedding, prior = self._embedding.to(like), self._prior.to(like)
        belief, diffuse = (
            imm.initial_state([call.items], covariance=covariance, dtype=like.dtype)
            for covariance in (prior.unbind(), _DIFFUSE * torch.eye(prior.shape[-1]).to(like))
        )
        age = 0
        if state is not None:
            check_state(state, "AshourTracker", call.shape)
            belief, age = bank.restored(state, *prior.shape[:2]), state["age"]
        if (early := call.cells.data[:, : max(self.preamble - age, 0)]).any():
            raise start_error(
                "AshourTracker",
                early,
                f"needs {self.preamble} symbols of preamble with no data in them; in a "
                f"simulation, set link.pilots.preamble={self.preamble} or link=preamble",
            )

        def in_union(mixture: Mixture) -> Gaussian:
            mean, covariance = mixture.modes
            modes = Gaussian(matvec(embedding, mean), embedding @ covariance @ embedding.mH)
            return bank.merged(Mixture(modes, mixture.log_probability))

        for cells in call:
            predicted = imm.predict(belief)
            forecast = in_union(predicted)
            bits = self._decide(cells, bem, forecast if self.forecast else in_union(belief))
            sent = torch.where(cells.data, self.constellation(bits, like.dtype), cells.known)
            H = (bem.regressors(sent)[:, None] @ embedding).unbind(1)
            belief = found = imm.update(predicted, cells.received, H, noise)[0]
            if age < self.preamble:
                # The filters weigh this estimate against their prior. Started from it alone, a
                # Yule-Walker transition would amplify its noise and spoil the first decisions.
                fitted = imm.update(diffuse, cells.received, H, noise)[0].modes
                found = Mixture(fitted, belief.log_probability)
            probability, age = belief.log_probability.exp(), age + 1
            call.record(bem, forecast, in_union(found), mode_probability=probability, bits=bits)
        state = pack_state("AshourTracker", call.shape, **bank.stored(belief), age=age)
        labels = self.subcarriers, self.constellation.bits
        estimate = call.estimate(
            bem.basis, self._reach, state, mode_probability=(len(prior),), bits=labels
        )
        if data is None:
            checked = directed_cells(received, known, None, "AshourTracker")
            warn_of_empty_cells("AshourTracker", checked, estimate.channel)
        return estimate

    @torch.no_grad()
    def _decide(self, cells: SymbolCells, bem: BEM, belief: Gaussian) -> Tensor:
        ici = leakage(bem.basis, bem.coefficients(belief.mean), self._reach)
        noise = self.noise_variance + bem.channel(belief)[1]
        return self.constellation.decide(equalized(cells, ici, noise)[0])
