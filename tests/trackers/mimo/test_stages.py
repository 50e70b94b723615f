"""``IMMTracker`` on streams that share cells, and on arrays."""

import io
import itertools
import math

import pytest
import torch

from tests.trackers.slots.cells import DELAYS, POWERS, channels, dmrs, fading, spin
from torchchan import IMMTracker
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots, SlotPhase, Spur
from torchchan.ofdm.despreading import despread
from torchchan.trackers.mimo.antennas import Tracked, _fits


def decibels(values):
    return 10 * math.log10(values.mean())


def covered(ports=(0, 1), slots=3, **options):
    """A channel ``[1, antennas, streams, symbols, tones]``, its pilots, and the noise."""
    h = torch.cat(channels(slots, shape=(1, 2, 2), tones=48), -2)
    known = torch.cat([dmrs(ports, tones=48, **options) for _ in range(slots)], -2)
    return h, known, 0.03 * torch.randn_like(h[:, :, :1])


def on_array(symbols=24, antennas=16):
    """Paths from three directions, ``[antennas, symbols, tones]``, and a comb of pilots."""
    directions = torch.tensor([0.11, -0.27, 0.31]).double()[torch.arange(len(DELAYS)) % 3]
    steering = spin(torch.arange(antennas)[:, None, None] * directions) * POWERS.sqrt()
    gains = fading(0.005, torch.arange(symbols), len(DELAYS)).T
    h = (steering * gains) @ spin(-DELAYS[:, None] * torch.arange(48))
    return h, h + 0.3 * torch.randn_like(h), (torch.arange(48) % 2 == 0).expand(symbols, -1)


@pytest.mark.parametrize(
    "options", [{}, {"scrambled": True}, {"ports": (0, 4), "symbols": (2, 10), "length": 2}]
)
def test_streams_that_share_cells_are_tracked_nearly_as_well_as_one_alone(options):
    h, known, noise = covered(**options)
    tracker = IMMTracker(smooth=True, antenna_axes=2)
    out = tracker((h * known).sum(2, keepdim=True) + noise, known)
    alone = tracker(h[:, :, :1] * known[:1] + noise, known[:1])
    error = decibels((out.channel - h).abs()[..., 14:, :] ** 2)
    assert error < decibels((alone.channel - h[:, :, :1]).abs()[..., 14:, :] ** 2) + 4
    assert abs(decibels(out.variance[..., 14:, :]) - error) < 3.5


@pytest.mark.parametrize(
    ("impairments", "most"), [([], -32), ([Spur()], -32), ([SlotPhase()], -28)]
)
def test_our_link_under_a_cover_code_gains_over_despreading(impairments, most):
    pilots = Pilots(2, period=2, cover=2)
    link = Link(48, pilots=pilots, snr=25, antennas=2, streams=2, impairments=impairments)
    channel = FadingChannel(doppler=0.005, delays=[0, 0.5, 1.3, 2.2])
    frame = link(channel, 2, 48, torch.Generator().manual_seed(0))
    joint, plain = (
        decibels(
            (IMMTracker(antenna_axes=2)(*grid).channel - frame.channel)[..., 24:, :].abs() ** 2
        )
        for grid in ((frame.received, frame.known), despread(frame.received, frame.known))
    )
    assert joint < min(most, plain - 10)


def test_the_arrays_estimate_stands_where_the_first_tracker_is_sure_and_wrong():
    truth = torch.ones(1, 8, 48, dtype=torch.cdouble)
    ones, pilots, wrong = truth.real, truth + 0.1 * torch.randn_like(truth), truth + 0.1
    tracked = Tracked(pilots, ones, 0.01 * ones, wrong, 1e-4 * ones, wrong, 1e-4 * ones)
    assert _fits(tracked, truth).all()
    assert not _fits(tracked, truth + 0.2).any()


@pytest.mark.parametrize("options", [{}, {"array": (1, 16), "smooth": True}])
def test_an_array_gains_over_the_same_antennas_in_groups(options):
    h, received, known = on_array()
    out = IMMTracker(antenna_axes=1, **options)(received, known)
    groups = IMMTracker(antenna_axes=1, smooth=bool(options))(received.unflatten(0, (4, 4)), known)
    error = decibels((out.channel - h).abs()[:, 12:] ** 2)
    assert error < decibels((groups.channel.flatten(0, 1) - h).abs()[:, 12:] ** 2) - 4
    assert abs(decibels(out.variance[:, 12:]) - error) < 3


def test_a_path_from_a_new_direction_is_not_lost_outside_the_learned_eigenmodes():
    h, received, known = on_array()
    born = 0.7 * spin(-0.1 * torch.arange(16))[:, None, None] * (torch.arange(24) >= 18)[:, None]
    out = IMMTracker(antenna_axes=1)(received + born, known)
    assert decibels((out.channel - h - born).abs()[:, 18:] ** 2) < -12


@pytest.mark.parametrize("stage", ["streams", "arrays"])
def test_chunks_through_a_saved_state_equal_one_pass(stage):
    if stage == "streams":
        h, known, noise = covered((0, 4), 1, symbols=(2, 10), length=2)
        received, tracker = (h * known).sum(2, keepdim=True) + noise, IMMTracker(antenna_axes=2)
        received[0, 0, 0, 10, 4] = math.nan
    else:
        _, received, known = on_array(7, 4)
        tracker = IMMTracker(antenna_axes=1, array=(2, 2))
    whole, state = tracker(received, known), None
    for chunk in itertools.starmap(slice, itertools.pairwise([0, 0, 3, 5, None])):
        out, file = tracker(received[..., chunk, :], known[..., chunk, :], state), io.BytesIO()
        for field in ("channel", "variance", "prediction", "prediction_variance"):
            torch.testing.assert_close(getattr(out, field), getattr(whole, field)[..., chunk, :])
        torch.save(out.state, file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    if stage == "streams":
        # Older states have no such field.
        del state["streams"]["links"][0]["whitening"]
    ahead = tracker.predict(state, 1).channel
    assert decibels((ahead - whole.channel[..., -1:, :]).abs() ** 2) < -20
    with pytest.raises(ValueError, match="state is damaged"):
        tracker.predict({**state, stage: [{"rows": 1}] if stage == "arrays" else {"links": []}}, 1)


def test_the_gradient_reaches_the_shared_cells_and_no_others():
    h, known, noise = covered(slots=1)
    received = ((h * known).sum(2, keepdim=True) + noise).requires_grad_()
    IMMTracker(antenna_axes=2)(received, known).channel.real.sum().backward()
    assert torch.equal(received.grad[0, 0, 0] != 0, known[0] != 0)


def test_an_array_that_does_not_fit_is_refused():
    _, received, known = on_array(2, 4)
    with pytest.raises(ValueError, match="needs antenna_axes"):
        IMMTracker(array=(2, 2))
    with pytest.raises(ValueError, match="has 6 antennas, but there are 4"):
        IMMTracker(antenna_axes=1, array=(2, 3))(received, known)
