import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.evaluation.bounds import NoBoundError, wiener_bound
from torchchan.ofdm import Link, Pilots
from torchchan.ofdm.grid import ResourceGrid
from torchchan.ofdm.modem import steering


@pytest.mark.parametrize(("doppler", "decibels"), [(0.006, -20.9), (0.023, -16.6), (0.09, -13.0)])
def test_one_tap_settles_at_the_spectral_formula(doppler, decibels):
    bound = wiener_bound(FadingChannel(doppler), torch.ones(1500, 1), 0.1)
    assert 10 * bound[-1].log10() == pytest.approx(decibels, abs=0.2)


@pytest.mark.parametrize("pilots", [Pilots(4), Pilots(2, period=3), Pilots(4, stagger=1)])
@pytest.mark.parametrize(
    ("options", "newest"), [({}, 6), ({"horizon": 2}, 4), ({"slot": 4}, 7), ({"smooth": True}, 11)]
)
def test_bound_is_the_brute_force_conditional_variance(pilots, options, newest):
    channel = FadingChannel([0.02, 0.1], [0, 0.7, 2.2], [3, 2, 1], changes=[5])
    grid = ResourceGrid(8, pilots, guard=(1, 0))
    known = grid.layout(12)[0][0]
    paths = steering(channel.delays, 8)
    across = paths.mT @ (channel.powers[:, None] * paths.conj())
    joint = torch.kron(channel.correlation(torch.arange(12)), across)
    seen = ((known != 0) & (torch.arange(12)[:, None] <= newest)).flatten()
    gain = torch.linalg.solve(joint[seen][:, seen] + 0.05 * torch.eye(seen.sum()), joint[seen])
    expected = (joint - joint[:, seen] @ gain).diagonal().real.view(12, 8)[6, grid.used].mean()
    bound = wiener_bound(channel, known, 0.05, used=grid.used, **options)
    assert bound[6] == pytest.approx(expected.item(), rel=1e-5)


def test_the_wiener_smoother_reaches_its_bound_on_simulated_fading():
    channel = FadingChannel(0.05)
    frame = Link(1, 0, Pilots(1), snr=10, double=True)(
        channel, 400, 100, torch.Generator().manual_seed(0)
    )
    correlation = channel.correlation(torch.arange(100))
    weights = torch.linalg.solve(correlation + 0.1 * torch.eye(100), correlation).cdouble()
    error = (weights @ (frame.received / frame.known) - frame.channel).abs().square().mean()
    bound = wiener_bound(channel, frame.known, 0.1, smooth=True)
    assert error == pytest.approx(bound.mean().item(), rel=0.04)


def test_no_noise_gives_a_finite_bound_and_a_line_of_sight_none():
    bound = wiener_bound(FadingChannel(0.01, [0, 1.5]), torch.ones(300, 16), 0.0)
    assert ((bound > 0) & (bound < 1e-9)).all()
    with pytest.raises(NoBoundError, match="Rayleigh"):
        wiener_bound(FadingChannel(0.01, k_factor=3), torch.ones(4, 4), 0.1)


@pytest.mark.parametrize("stagger", [0, 1])
def test_streams_that_share_cells_have_the_bound_of_the_joint_gaussian(stagger):
    channel = FadingChannel(doppler=0.02, delays=[0, 1.5, 3.2], powers=[0.5, 0.3, 0.2])
    known = Link(16, 4, Pilots(2, stagger=stagger, cover=2), streams=2).grid.layout(3)[0].cdouble()
    ramps = torch.exp(-2j * torch.pi * torch.arange(16)[:, None] * channel.delays.double() / 16)
    prior = torch.kron(channel.correlation(torch.arange(3)) + 0j, ramps * channel.powers @ ramps.mH)
    crossed = [prior * pilots.flatten().conj() for pilots in known]
    signal = sum(x.flatten()[:, None] * cross for x, cross in zip(known, crossed, strict=True))
    inverse = (signal + 0.01 * torch.eye(48)).inverse()
    error = sum((prior - cross @ inverse @ cross.mH).diagonal().real for cross in crossed) / 2
    found = wiener_bound(channel, known, 0.01, smooth=True)
    torch.testing.assert_close(found, error.view(3, 16).mean(1), rtol=1e-4, atol=0)
