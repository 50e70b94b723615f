"""Random models, every filter by name, and a dense complex128 reference."""

import math
from dataclasses import dataclass, replace

import pytest
import torch

from torchchan.filters import (
    DualHInfinityFilter,
    DualKalmanFilter,
    Gaussian,
    HInfinityFilter,
    IMMFilter,
    KalmanFilter,
    KalmanSmoother,
)


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


@pytest.fixture(params=[torch.complex64, torch.complex128], ids=["single", "double"])
def dtype(request):
    return request.param


@pytest.fixture
def tolerance(dtype):
    return (
        {"atol": 2e-4, "rtol": 2e-4} if dtype == torch.complex64 else {"atol": 1e-9, "rtol": 1e-9}
    )


@pytest.fixture(params=["kalman", "hinf", "imm", "smoother"])
def kind(request):
    return request.param


@dataclass(frozen=True)
class Case:
    F: torch.Tensor
    Q: torch.Tensor
    y: torch.Tensor
    H: torch.Tensor
    noise: torch.Tensor
    start: Gaussian
    theta: float = 0.05

    def build(self, kind, **options):
        if kind == "hinf":
            return HInfinityFilter(self.F, self.Q, self.theta, **options)
        if kind == "imm":
            fast = KalmanFilter(0.5 * self.F, 4 * self.Q, noise_scale=2.0, **options)
            modes = [self.build("kalman", **options), self.build("hinf", **options), fast]
            switching = [[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.0, 0.4, 0.6]]
            return IMMFilter(modes, switching, **options)
        return (KalmanSmoother if kind == "smoother" else KalmanFilter)(self.F, self.Q, **options)

    def run(self, kind, backend="auto", **changes):
        case = replace(self, **changes)
        if kind.startswith("dual"):
            # These are given no model, and have one back end and a state of their own.
            dual = DualKalmanFilter(2) if kind == "dual" else DualHInfinityFilter(2, case.theta)
            state = None if isinstance(case.start, Gaussian) else case.start
            return dual(case.y, case.H, state=state)
        return case.build(kind)(case.y, case.H, case.noise, case.start, backend=backend)


@pytest.fixture
def draw():
    def draw(dtype=torch.complex128, batch=(), steps=6, size=3, entries=2, missing=0.2, seed=0):
        generator = torch.Generator().manual_seed(seed)

        def normal(*shape):
            return torch.randn(shape, dtype=dtype, generator=generator)

        def uniform(*shape):
            return torch.rand(shape, dtype=dtype.to_real(), generator=generator)

        def covariance(*batch):
            root = normal(*batch, size, size + 1)
            return root @ root.mH / size

        F = normal(size, size)
        F = 0.9 * F / torch.linalg.matrix_norm(F, 2)
        shape = *batch, steps, entries
        y = torch.where(uniform(*shape) < missing, math.nan, normal(*shape))
        start = Gaussian(normal(*batch, size), covariance(*batch))
        return Case(F, 0.2 * covariance(), y, normal(*shape, size), 0.1 + uniform(*shape), start)

    return draw


@pytest.fixture
def joint_gaussian():
    def solve(F, Q, y, H, R, start, seen):
        """Every step's mean and variance given the first ``seen`` observations, and their density.

        All of F, Q, H and R have a time axis. No recursion over beliefs is involved.
        """
        F, Q, y, H, R, mean, P = (v.to(torch.complex128) for v in (F, Q, y, H, R, *start))
        steps, size = len(y), len(mean)
        sources = torch.eye((steps + 1) * size, dtype=F.dtype).split(size)
        maps = [sources[0]]
        for step in range(steps):
            maps.append(F[step] @ maps[-1] + sources[step + 1])
        states = torch.cat(maps[1:])
        mean, P = states[:, :size] @ mean, states @ torch.block_diag(P, *Q) @ states.mH
        used = (y.isfinite() & (torch.arange(steps) < seen)[:, None]).flatten()
        H, R = torch.block_diag(*H)[used], torch.block_diag(*R)[used][:, used]
        S, error = H @ P @ H.mH + R, y.flatten()[used] - H @ mean
        gain = P @ H.mH @ S.inverse()
        density = -(error.conj() @ S.inverse() @ error).real - (math.pi * S).slogdet().logabsdet
        variance = (P - gain @ H @ P).diagonal().real
        return (mean + gain @ error).view(steps, size), variance.view(steps, size), density

    return solve


@pytest.fixture
def tensors():
    def tensors(result):
        """Every tensor of a result: those over time, then the state's."""
        over_time = [value for value in vars(result).values() if torch.is_tensor(value)]
        parts = (part if isinstance(part, Gaussian) else [part] for part in result.state)
        return over_time + [value for part in parts for value in part]

    return tensors
