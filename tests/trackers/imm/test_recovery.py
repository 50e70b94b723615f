import math

import pytest
import torch

from torchchan import IMMTracker

AFTER = slice(270, 330)


@pytest.fixture(scope="module")
def calm(simulate):
    frame = simulate(4, 330, 0.01, snr=15)
    return frame, IMMTracker()(frame.received, frame.known).channel


def disturb(received, kind):
    received = received.clone()
    noise = torch.randn(received[:, 0].shape, generator=torch.Generator().manual_seed(0))
    match kind:
        case "gap":
            received[:, 100:200] = math.nan
        case "zeros":
            received[:, 100:200] = 0
        case "impulse":
            received[:, 199] += 1e4 * noise
        case "impulse in one cell":
            received[:, 199, 8] += 1e4
        case "impulse in the first symbol":
            received[:, 0] += 1e4 * noise
        case "infinity":
            received[:, 199, 8] = math.inf
        case "largest number":
            received[:, 199] = 3e38
    return received


@pytest.mark.parametrize(
    "kind",
    [
        "gap",
        "zeros",
        "impulse",
        "impulse in one cell",
        "impulse in the first symbol",
        "infinity",
        "largest number",
    ],
)
def test_seventy_symbols_after_a_disturbance_it_has_recovered(calm, error_db, kind):
    frame, undisturbed = calm
    out = IMMTracker()(disturb(frame.received, kind), frame.known).channel
    assert out.isfinite().all()
    assert error_db(out, frame.channel, AFTER) < error_db(undisturbed, frame.channel, AFTER) + 1.5


@pytest.mark.parametrize("step", [0.01, 100])
def test_it_recovers_from_a_gain_step(calm, error_db, step):
    frame, undisturbed = calm
    gain = torch.where(torch.arange(330) < 200, 1, step)[:, None]
    out = IMMTracker()(frame.received * gain, frame.known).channel / gain
    assert error_db(out, frame.channel, AFTER) < error_db(undisturbed, frame.channel, AFTER) + 2


def test_it_recovers_from_clipping(calm, error_db):
    frame, undisturbed = calm
    received = frame.received.clone()
    torch.view_as_real(received[:, 150:200]).clamp_(-0.2, 0.2)
    out = IMMTracker()(received, frame.known).channel
    assert error_db(out, frame.channel, AFTER) < error_db(undisturbed, frame.channel, AFTER) + 2


def test_a_bad_item_leaves_the_others_alone(calm):
    frame, undisturbed = calm
    received = frame.received.clone()
    received[0], received[1, ::3] = math.nan, 1e30
    out = IMMTracker()(received, frame.known).channel
    torch.testing.assert_close(out[2:], undisturbed[2:], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"noise_variance": 0.0}, {"smooth": True}])
@pytest.mark.parametrize("doppler", [0.0, 0.02])
def test_noiseless_input_gives_a_nearly_exact_estimate(simulate, error_db, options, doppler):
    frame = simulate(3, 150, doppler, snr=300)
    out = IMMTracker(**options)(frame.received, frame.known)
    assert out.variance.isfinite().all()
    assert error_db(out.channel, frame.channel, slice(20, None)) < -50


def test_pure_noise_gives_an_estimate_near_zero():
    noise = torch.randn(
        3, 200, 32, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)
    )
    out = IMMTracker()(noise, torch.ones(32))
    assert out.channel[:, 50:].abs().square().mean() < 0.01


def test_tones_that_it_has_lost_do_not_pass_for_a_burst_for_long(simulate, error_db):
    """After this change, one run's profile lacks what the last three pilots show."""
    before = simulate(4, 200, snr=10)
    after = simulate(4, 400, seed=12, channel={"delays": [1.0, 2.2, 8.4, 10.0]}, snr=25)
    state = IMMTracker()(before.received, before.known).state
    out = IMMTracker()(after.received[:, :70], after.known[:70], state)
    assert error_db(out.channel, after.channel[:, :70], slice(40, None)) < -28
