"""The filters of a learned prior, run over a block of pilots."""

import torch
from torch import Tensor, nn

from torchchan.filters import Gaussian, HInfinityFilter, KalmanFilter, reweigh
from torchchan.filters.parameters import Stochastic
from torchchan.filters.steps import abs_squared, matvec
from torchchan.trackers.learned.base import Track
from torchchan.trackers.learned.memory import Memory
from torchchan.trackers.learned.pilots import PackedPilots
from torchchan.trackers.learned.prior import Dynamics

# Between the errors in a value and in its rate, in a settled second-order tracker. The filters
# return no covariances, so the prediction's variance rests on this.
_ERROR_CORRELATION = 0.7


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply ``[..., symbols or 1, rows, n]`` by ``[..., symbols, n]``."""
    return vectors @ matrix.squeeze(-3).mT if matrix.shape[-3] == 1 else matvec(matrix, vectors)


class LearnedBank(nn.Module):
    """One filter for each mode, weighed by how well it predicts under a learned switching matrix.

    The modes exchange no state. So they are one batch for the fused kernel and its adjoint, which
    is what makes training cheap.
    """

    def __init__(self, modes: int, rank: int, order: int, theta: float | None = None) -> None:
        super().__init__()
        self.dynamics = Dynamics(modes, rank, order)
        identity = torch.eye(rank * order)
        if theta is None:
            self.filter = KalmanFilter(identity, identity)
        else:
            gains = identity[:rank] / rank**0.5
            self.filter = HInfinityFilter(
                0 * identity, identity, theta, output_map=gains, trainable=True
            )
            # Each call brings its own model; only θ is this filter's to learn.
            for part in (self.filter.transition, self.filter.process_noise):
                part.requires_grad_(False)
        self.switching = None
        if modes > 1:
            self.switching = Stochastic(0.98 * torch.eye(modes) + 0.02 / modes)
            self.log_sharpness = nn.Parameter(torch.zeros(()))

    def forward(
        self,
        name: str,
        pilots: PackedPilots,
        basis: Tensor,
        noise: Tensor,
        memory: Memory,
        speed: Tensor | None = None,
    ) -> Track:
        """Filter a block.

        Args:
            name: Of this pass in ``memory``.
            pilots: The observations.
            basis: ``[subcarriers, rank]``.
            noise: Each pilot's variance over ``pilots.power``, ``[items, symbols, pilots]``.
            memory: Holds the beliefs.
            speed: Scales time on the way into each symbol, ``[items, symbols]``.
        """
        rank, (items, _) = basis.shape[-1], pilots.has_pilots.shape
        F, Q, stationary = self.dynamics(basis.dtype, speed)
        F, Q = (x[:, None, None] if speed is None else x.movedim(2, 0) for x in (F, Q))
        start = Gaussian(
            memory.get(f"{name} mean", basis.new_zeros(len(F), items, F.shape[-1])).to(basis),
            memory.get(f"{name} covariance", stationary[:, None]).to(basis),
        )
        # The mean is linear in y, so y keeps its units while the covariance is relative to power.
        y = torch.where(pilots.present, pilots.value * pilots.power.sqrt(), torch.nan)
        H = pilots.rows(nn.functional.pad(basis, (0, F.shape[-1] - rank)))
        result = self.filter(y, H, noise, start, transition=F, process_noise=Q)
        memory[f"{name} mean"], memory[f"{name} covariance"] = result.state

        mean = torch.cat([start.mean[:, :, None], result.mean[:, :, :-1]], 2)
        variance = start.variance[:, :, None].expand(-1, items, -1, -1)
        variance = torch.cat([variance, result.variance[:, :, :-1]], 2)
        leading = F[..., :rank, :]
        ahead, spread = _apply(leading, mean), abs_squared(leading)
        kept, gained = (
            _apply(spread[..., stages], variance[..., stages]).clamp_min(1e-20)
            for stages in (slice(rank), slice(rank, None))
        )
        predicted_variance = kept + gained + 2 * _ERROR_CORRELATION * (kept.sqrt() * gained.sqrt())

        before = after = torch.ones_like(predicted_variance[..., :1])
        if self.switching is not None:
            error = abs_squared(pilots.value - pilots.fitted(ahead, basis) / pilots.power.sqrt())
            # One scale for all modes, so that only their errors are compared.
            scale = noise + pilots.fitted(predicted_variance.mean(0), abs_squared(basis))
            misfit = (pilots.present * error / scale).sum(-1)
            before, after = self._weigh(name, -self.log_sharpness.exp() * misfit, memory)

        def merged(mean: Tensor, variance: Tensor, probability: Tensor) -> tuple[Tensor, Tensor]:
            centre = (probability * mean).sum(0)
            spread = (probability * (variance * pilots.power + abs_squared(mean - centre))).sum(0)
            return centre @ basis.mT, spread @ abs_squared(basis).mT

        now = merged(result.mean[..., :rank], result.variance[..., :rank], after)
        return Track(*now, *merged(ahead, predicted_variance, before))

    def _weigh(self, name: str, log_likelihood: Tensor, memory: Memory) -> tuple[Tensor, Tensor]:
        """Probabilities before and after each symbol, ``[modes, items, symbols, 1]``."""
        assert self.switching is not None
        switching, steps = self.switching().to(log_likelihood), log_likelihood.permute(2, 1, 0)
        belief = memory.get(f"{name} modes", torch.zeros_like(steps[0]).log_softmax(-1)).to(steps)
        history = []
        for evidence in steps:
            prior = (belief.exp() @ switching).log()
            belief, _ = reweigh(prior, evidence)
            history += [prior, belief]
        memory[f"{name} modes"] = belief
        both = torch.stack(history).exp().permute(2, 1, 0)[..., None]
        return both[:, :, ::2], both[:, :, 1::2]
