"""The window's solve against dense linear algebra."""

import pytest
import torch
from torch.testing import assert_close

from torchchan.trackers.hybrid.posterior.solve import Separable, WindowSolution
from torchchan.trackers.hybrid.spectra import DelayBasis, DopplerGrid

SYMBOLS, TONES, NOISE = 5, 24, 0.05


def problem(weight, iterations, coupled=20, paths=None):
    """The solution, its grids and spectra, and the dense covariance's two factors."""
    generator = torch.Generator().manual_seed(0)
    times, like = torch.tensor([[0, 1, 4, 5, 9]]), weight.double()
    delays, dopplers = DelayBasis(TONES, like), DopplerGrid(times, 9, like)
    profile = torch.rand(1, len(delays.delays), generator=generator).double() ** 8 / 8
    if paths:
        profile = torch.zeros_like(profile).index_fill(1, torch.tensor(paths), 0.3)
    spectrum = torch.rand(1, 65, generator=generator).double().softmax(-1)
    value = torch.randn(1, 1, SYMBOLS, TONES, dtype=torch.complex128, generator=generator)
    solution = WindowSolution(
        value,
        Separable(like[None, None], delays),
        delays.basis,
        delays.covariance(profile),
        dopplers.correlation(spectrum),
        like.new_full((1,), NOISE),
        coupled,
        iterations,
    )
    turns = torch.arange(TONES).double()[:, None] * delays.delays
    waves = torch.exp(-2j * torch.pi * turns) * delays.centring[:, None]
    lags = (times.T - times)[..., None]
    lines = torch.exp(
        2j * torch.pi * lags * dopplers.dopplers - 2 * (torch.pi * lags * dopplers.widths) ** 2
    )
    prior = delays.tone_power(profile)
    mean, separable, excess = solution.at(dopplers.correlation(spectrum, times), prior)
    found = mean, separable + excess
    return solution, found, value.flatten(), (lines * spectrum).sum(-1), waves, profile, delays


def dense(weight, across_time, across_tones):
    covariance, seen = torch.kron(across_time, across_tones), weight.flatten() > 0
    noise = (NOISE / weight.flatten()[seen]).diag()
    return covariance, seen, (covariance[seen][:, seen] + noise).inverse()


COMB = torch.tensor([1.0, 0, 2, 0, 0.5])[:, None] * (torch.arange(TONES) % 2)
RANDOM = (torch.rand(SYMBOLS, TONES, generator=torch.Generator().manual_seed(1)) < 0.5).float()


PREAMBLE = ((torch.arange(SYMBOLS) == 0)[:, None] | (torch.arange(TONES) % 6 == 2)).float()
# With 70 modes coupled, all are: there are 5 symbols and 14 sequences.
EXACT = [(COMB, 1, 20), (RANDOM, 1, 70), (PREAMBLE, 1, 70)]


@pytest.mark.parametrize(("weight", "iterations", "coupled"), [*EXACT, (RANDOM, 40, 20)])
def test_the_mean_is_the_lmmse_estimate(weight, iterations, coupled):
    _, (mean, variance), value, across_time, waves, profile, _ = problem(
        weight, iterations, coupled
    )
    covariance, seen, inverse = dense(weight, across_time, (waves * profile) @ waves.mH)
    gain = covariance[:, seen] @ inverse
    assert_close(mean.flatten(), gain @ value[seen], rtol=0, atol=2e-2)
    if iterations == 1:
        expected = (covariance - gain @ covariance[seen]).diagonal().real
        assert_close(variance.flatten(), expected, rtol=1e-2, atol=0)


@pytest.mark.parametrize(("weight", "iterations", "coupled"), EXACT)
def test_the_delay_terms_are_the_two_halves_of_the_likelihoods_gradient(
    weight, iterations, coupled
):
    solution, _, value, across_time, waves, profile, delays = problem(weight, iterations, coupled)
    profile.requires_grad_()
    _, seen, inverse = dense(weight, across_time, (waves * profile) @ waves.mH)
    halves = -(value[seen].conj() @ inverse @ value[seen]).real, -inverse.slogdet().logabsdet
    for term, half in zip(solution.delay_terms(), halves, strict=True):
        (expected,) = torch.autograd.grad(half, profile, retain_graph=True)
        assert (delays.quadratic(term) - expected).norm() < 0.02 * expected.norm()


def test_the_variance_is_exact_once_the_strong_modes_are_coupled():
    _, (_, variance), _, across_time, waves, profile, _ = problem(PREAMBLE, 1, 20, [9, 30, 41])
    covariance, seen, inverse = dense(PREAMBLE, across_time, (waves * profile) @ waves.mH)
    expected = (covariance - covariance[:, seen] @ inverse @ covariance[seen]).diagonal().real
    assert_close(variance.flatten(), expected, rtol=2e-2, atol=0)


def test_a_noise_below_single_precisions_rounding_does_not_make_the_steps_diverge():
    generator, times = torch.Generator().manual_seed(0), torch.arange(48)[None].expand(4, -1)
    weight = (1 + 0.2 * torch.rand(4, 1, 48, 96, generator=generator)) * (torch.arange(96) % 2)
    delays, dopplers = DelayBasis(96, weight), DopplerGrid(times, 48, weight)
    profile = torch.zeros(4, len(delays.delays)).index_fill(1, torch.tensor([70]), 300) + 1e-9
    spectrum = torch.zeros(4, 65).index_fill(1, torch.arange(29, 36), 1 / 7)
    value = 0.1 * torch.randn(weight.shape, dtype=torch.complex64, generator=generator)
    statistics = delays.covariance(profile), dopplers.correlation(spectrum), torch.full((4,), 1e-3)
    solution = WindowSolution(value, Separable(weight, delays), delays.basis, *statistics, 32, 8)
    left, whole = (
        (weight * x.abs().square()).sum((1, 2, 3)) for x in (value - solution.fitted, value)
    )
    assert (left < whole).all()
