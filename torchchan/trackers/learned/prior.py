"""The learned prior: where the channel lies across the grid, and how it moves."""

import math

import torch
from torch import Tensor, nn

from torchchan.checks import whole
from torchchan.filters.steps import hermitian, stationary_covariance
from torchchan.models.fading import FadingModel
from torchchan.ofdm.grid import MAX_SUBCARRIERS
from torchchan.ofdm.modem import steering
from torchchan.trackers.learned.sample_statistics import Motion

# Optimisers move all parameters about equally fast, and these two need smaller steps.
_MIXING_STEP, _FREQUENCY_STEP = 0.1, 0.5
_NARROWEST = 1e-3


def _complex(pairs: Tensor) -> Tensor:
    """Complex values are stored as real pairs, which survive a cast of the module."""
    return torch.view_as_complex(pairs.double().contiguous())


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).float().contiguous()


class Subspace(nn.Module):
    """Nearly orthogonal columns B, so that a channel of unit power is B z with white gains z.

    It starts as the eigenmodes of an exponential power delay profile.
    """

    start: Tensor

    def __init__(self, subcarriers: int, rank: int) -> None:
        super().__init__()
        whole("subcarriers", subcarriers, 1, MAX_SUBCARRIERS)
        self.rank = whole("rank", rank, 1, min(subcarriers, 128))
        delays = torch.linspace(0, max(rank - 3, 0.5), 4 * rank, dtype=torch.float64)
        powers = (-4 * delays / rank).softmax(0)
        paths = steering(delays, subcarriers) * powers.sqrt()[:, None]
        shapes, gains, _ = torch.linalg.svd(paths.mT, full_matrices=False)
        self.register_buffer("start", _pairs((shapes * gains)[:, :rank]))
        self.mixing = nn.Parameter(torch.zeros(rank, rank, 2))

    def start_from(self, basis: Tensor) -> None:
        """Take ``[subcarriers, rank]`` as the basis."""
        if basis.shape != self.start.shape[:2]:
            raise ValueError(
                f"the examples have {len(basis)} subcarriers, but the tracker has {len(self.start)}"
            )
        self.start.copy_(_pairs(basis))

    def forward(self, subcarriers: int) -> Tensor:
        """``[subcarriers, rank]`` in complex128. Another width keeps the delays in samples."""
        basis = _complex(self.start)
        basis = basis + _MIXING_STEP * basis @ _complex(self.mixing)
        if subcarriers == len(basis):
            return basis
        own = torch.arange(len(basis), device=basis.device).double()
        wanted = torch.arange(subcarriers, device=basis.device).double()
        wanted = (wanted - subcarriers // 2) * len(basis) / subcarriers + len(basis) // 2
        # Band-limited interpolation; unlike a DFT's, it does not take the band's edges as joined.
        weights = torch.sinc((own[:, None] - own) / 2) + 1e-6 * torch.eye(len(own)).to(own)
        wider = torch.linalg.solve(weights, torch.sinc((own[:, None] - wanted) / 2))
        return wider.mT.to(basis) @ basis


class Dynamics(nn.Module):
    """For each mode, the gains as a rotation of independent processes with complex poles.

    Each process is a chain of first-order stages, so it is stable whatever the parameters are. The
    state is the ``rank`` gains, and then each earlier stage likewise.
    """

    rotation: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, modes: int, rank: int, order: int) -> None:
        super().__init__()
        shape = whole("modes", modes, 1, 16), rank, whole("order", order, 2, 8)
        spread = 0.2 * 0.25 ** torch.arange(modes)[:, None].expand(-1, rank)
        self.register_buffer("rotation", _pairs(torch.eye(rank) + 0j))
        self.register_buffer("centre", torch.zeros(modes, rank))
        self.register_buffer("spread", spread.clamp_min(_NARROWEST))
        across = 1.3 * torch.cos(math.pi * (torch.arange(order) + 0.5) / order)
        self.frequency = nn.Parameter(across.expand(shape) / _FREQUENCY_STEP)
        self.log_damping = nn.Parameter(torch.full(shape, math.log(0.35)))
        self.log_spread = nn.Parameter(torch.zeros(modes, rank))
        self.log_power = nn.Parameter(torch.zeros(modes, rank))

    def start_from(self, motion: Motion) -> None:
        """Take on measured spectra, with one group for each mode."""
        self.rotation.copy_(_pairs(motion.rotation))
        self.centre.copy_(motion.centre)
        self.spread.copy_(motion.spread.clamp_min(_NARROWEST))

    def forward(self, dtype: torch.dtype, speed: Tensor | None = None) -> FadingModel:
        """F and Q, ``[..., modes, n, n]``, at ``speed`` ``[...]`` times the learned one.

        The stationary covariance ``[modes, n, n]`` is that of the learned speed.
        """
        chain = self._chain(self.spread.new_ones((), dtype=torch.float64))
        drive = torch.zeros_like(chain)
        drive[..., -1, -1] = 1
        covariance = stationary_covariance(chain, drive)
        # The rotation adds up different processes, so their stages must be of one size.
        size = covariance.diagonal(dim1=-2, dim2=-1).real.sqrt()
        scale = self.log_power.exp()[..., None, None] / (size[..., :, None] * size[..., None, :])
        transition = chain if speed is None else self._chain(speed)
        transition = transition * (size[..., None, :] / size[..., :, None]).to(transition.dtype)
        noise = hermitian(self._rotate(drive * scale, dtype))
        return FadingModel(
            self._rotate(transition, dtype),
            noise if speed is None else noise * speed[..., None, None, None],
            hermitian(self._rotate(covariance * scale, dtype)),
        )

    def _chain(self, speed: Tensor) -> Tensor:
        """Each process's transition, ``[..., modes, rank, order, order]``."""
        speed = speed[..., None, None, None]
        spread = (self.spread * self.log_spread.exp())[..., None].to(speed)
        damping = (spread * self.log_damping.exp()).clamp_min(1e-5).to(speed)
        frequency = (self.centre[..., None] + spread * _FREQUENCY_STEP * self.frequency).to(speed)
        poles = torch.complex(-damping * speed, frequency * speed).exp()
        feed = -(-spread * speed).expm1().expand_as(poles)[..., 1:]
        return poles.diag_embed() + feed.diag_embed(1)

    def _rotate(self, blocks: Tensor, dtype: torch.dtype) -> Tensor:
        """From ``[..., rank, order, order]`` for each process to ``[..., n, n]``."""
        rotation = _complex(self.rotation).to(dtype)
        pairs = rotation[:, None] * rotation.conj()
        whole = torch.einsum("ijr,...rab->...aibj", pairs, blocks.to(dtype))
        return whole.flatten(-2).flatten(-3, -2)
