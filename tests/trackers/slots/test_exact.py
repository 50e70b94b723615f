"""The stages against the brute-force joint Gaussian."""

import pytest
import torch

from tests.trackers.slots.cells import dmrs, jakes, qpsk, spin
from torchchan.trackers.slots import fading, solve, spatial
from torchchan.trackers.slots.algebra import eigenmodes
from torchchan.trackers.slots.fading import Clock, ModeGains
from torchchan.trackers.slots.likelihood import CellSnapshots, step
from torchchan.trackers.slots.patterns import split
from torchchan.trackers.slots.profiles import Profiles
from torchchan.trackers.slots.separation import JointFit

TONES, SIZE, NOISE, MODEL = torch.arange(12), 288, 0.02, 15
ZERO, ONE = torch.zeros(1).long(), torch.ones(1).double()
PILOTS = {
    "cover code": lambda: dmrs((0, 1), tones=12),
    "own scramblings": lambda: dmrs((0, 1), tones=12, scrambled=True),
    "staggered": lambda: qpsk(1, 14, 12) * (torch.arange(14)[:, None] % 7 * 2 == TONES % 4),
}


def in_frequency(spectrum):
    ramps = spin(-TONES[:, None] * torch.arange(SIZE).double() / SIZE)
    return (ramps * spectrum) @ ramps.mH


@pytest.mark.parametrize("kind", PILOTS)
@pytest.mark.parametrize("impaired", [False, True])
def test_a_separated_stream_gets_the_joint_posterior(kind, impaired):
    """If ``impaired``, three tones are noisier and each stream has a carrier offset of its own."""
    pilots = PILOTS[kind]()
    streams = len(pilots)
    quiet = torch.where(impaired & (TONES // 3 == 1), 0.1, 1.0).double()
    centroid = impaired * torch.tensor([0.02, -0.01]).double()[:streams]
    turns = spin(centroid[:, None] * torch.arange(14))
    spectrum = torch.rand(streams, SIZE).double() * (torch.arange(SIZE) < 20) / 10
    in_time = jakes(fading.DOPPLER[MODEL].item(), torch.arange(14))
    priors = [
        torch.kron(in_time * turned[:, None] * turned.conj(), in_frequency(own))
        for own, turned in zip(spectrum, turns, strict=True)
    ]
    crossed = [prior * x.flatten().conj() for prior, x in zip(priors, pilots, strict=True)]
    signal = sum(x.flatten()[:, None] * cross for cross, x in zip(crossed, pilots, strict=True))
    gain = crossed[0] @ (signal + NOISE * torch.diag(quiet.repeat(14) ** -2)).inverse()
    y = torch.randn(14, 12, dtype=torch.cdouble)

    (pattern,) = split(pilots, TONES)
    profiles = Profiles(spectrum[None], ZERO, ZERO, ONE, NOISE * ONE, quiet[None, pattern.columns])
    probability = torch.eye(len(fading.DOPPLER)).double()[None, [MODEL] * streams]
    joint = JointFit(pattern, profiles, probability, Clock.of_slot(14), centroid[None])
    values = joint.separated(y[None, None, pattern.symbols[:, None], pattern.columns])[0]
    own, slot = profiles.stream(0, pattern.weight[0]), Clock.of_slot(14)
    clock = slot.of(pattern.symbols)
    whitening = own.noise.rsqrt().expand(1, len(pattern.symbols))
    power, weights = fading.time_modes(probability[:, 0], clock, whitening)
    cross = fading.covariance(probability[:, 0], slot, clock) @ weights
    observed = solve.TimeModes(
        (weights.mT * turns[0, pattern.symbols].conj()) @ values, power, cross
    )
    modes = solve.basis(own, pattern.tones, TONES, 10**9)
    channel, variance = spatial.solved(observed, modes, None, turns[:1], y.dtype)
    variance = variance[:, 0] + joint.slot_leakage(0, slot).given(variance[:, 0])

    torch.testing.assert_close(channel.flatten(), gain @ y.flatten(), atol=1e-5, rtol=0)
    exact = (priors[0] - gain @ crossed[0].mH).diagonal().real.view(14, 12)
    # The leakage leaves out the modes that are below the noise.
    torch.testing.assert_close(variance[0, [0, 13]], exact[[0, 13]], atol=0, rtol=0.1)


def test_the_evidence_is_the_gaussian_log_density_at_any_phase_of_the_newest_symbols():
    time, power = torch.tensor([2.0, 11, 16, 25]).double(), torch.tensor([[30.0, 2.0]]).double()
    values = 3 * torch.randn(1, 2, 4, dtype=torch.cdouble)
    rest, pull = fading.evidence(ModeGains(values, power), Clock(time, (time // 14).long()), 2)
    values[..., 2:] *= spin(torch.tensor(0.2))
    covariance = power[0, :, None, None] * jakes(fading.DOPPLER[MODEL].item(), time) + torch.eye(4)
    solved = torch.linalg.solve(covariance + 0j, values[0, ..., None])[..., 0]
    exact = -(values.conj() * solved).real.sum() - covariance.logdet().sum()
    found = rest + (pull * spin(torch.tensor(0.2))).real
    torch.testing.assert_close(found[0, MODEL], exact, rtol=1e-4, atol=0)


def test_a_steps_factor_is_the_ratio_of_the_likelihoods_two_derivatives():
    spectrum = (torch.rand(1, 1, SIZE).double() / 100).requires_grad_()
    values, power = (
        torch.randn(1, 3, 2, 12, dtype=torch.cdouble),
        torch.tensor([[1.5, 0.5]]).double(),
    )
    data = CellSnapshots(values, power, NOISE * ONE, torch.ones(1, 1, 1) + 0j, TONES)
    fit, factor, *_ = step(spectrum.detach(), ZERO, data, None)
    signal = (fit.scale * power)[0, :, None, None] * in_frequency(spectrum[0, 0])
    covariance = signal + fit.noise * torch.eye(12)
    misfit = (values.conj() * torch.linalg.solve(covariance, values[..., None])[..., 0]).real.sum()
    volume = 3 * covariance.slogdet()[1].sum()
    found, expected = (
        torch.autograd.grad(x, spectrum, retain_graph=True)[0] for x in (misfit, volume)
    )
    torch.testing.assert_close(factor, -found / expected)
    torch.testing.assert_close(fit.evidence[0, 0], -(misfit + volume).detach(), rtol=1e-5, atol=0)


def test_the_real_form_of_a_toeplitz_covariance_gives_its_eigenmodes():
    covariance = in_frequency(torch.rand(SIZE).double())
    power, vectors = eigenmodes(covariance)
    torch.testing.assert_close((vectors * power) @ vectors.mH, covariance)
    torch.testing.assert_close(vectors.mH @ vectors, torch.eye(12).to(vectors))


@pytest.mark.parametrize("ports", [(0,), (0, 1, 2), (0, 4)])
@pytest.mark.parametrize("tones", [12, 396, 3276])
def test_bands_serve_each_tone_of_each_stream_once(ports, tones):
    served = torch.zeros(len(ports), tones)
    for pattern in split(dmrs(ports, (2, 10), tones, length=2), torch.arange(tones)):
        served[pattern.streams, pattern.served] += 1
        assert len(pattern.tones) <= 172
    assert (served == 1).all()
