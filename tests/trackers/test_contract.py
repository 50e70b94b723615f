"""Properties that hold for every tracker. IMMTracker and the learned ones have their own files."""

import cmath
import copy
import io
import math
from functools import cache

import pytest
import torch

from torchchan import trackers
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots

DELAYS, POWERS, SYMBOLS = [0, 1, 2], [0.6, 0.3, 0.1], 8
PILOTS = {
    "comb": Pilots(4),
    "preamble": Pilots(4, preamble=2),
    "isolated": Pilots(10, offset=5, isolation=4, power=9.0),
}


def told(power):
    """What a tracker is told of a channel whose power, like the noise's, is scaled by ``power``."""
    return {"delays": DELAYS, "powers": [power * x for x in POWERS], "noise_variance": power / 100}


# Each has its kind of call, and is built for a signal of the given power.
CASES = {
    "ls": ("irregular", lambda _: trackers.LSTracker()),
    "lms": ("irregular", lambda _: trackers.LMSTracker()),
    "rls": ("irregular", lambda _: trackers.RLSTracker()),
    "lmmse": ("irregular", lambda power: trackers.LMMSETracker(0.02, **told(power))),
    "kalman": ("irregular", lambda power: trackers.KalmanTracker(0.02, **told(power))),
    "hinf": ("irregular", lambda power: trackers.KalmanTracker(0.02, **told(power), theta=0.5)),
    "perfect": ("truth", lambda _: trackers.PerfectTracker()),
    "ici": ("comb", lambda _: trackers.ICITracker(32, 4)),
    "ashour": ("preamble", lambda power: trackers.AshourTracker(32, 4, 0.05, **told(power))),
    "banelli": (
        "isolated",
        lambda power: trackers.BanelliTracker(32, 4, 0.05, **told(power)),
    ),
    "ye": ("comb", lambda _: trackers.YeTracker()),
    "ye_decided": ("comb", lambda _: trackers.YeTracker("qpsk")),
    "ramesh": ("preamble", lambda power: trackers.RameshTracker(0.01, **told(power))),
    "directed_rls": ("preamble", lambda _: trackers.DirectedRLSTracker(0.6)),
    "directed_rls_taps": ("preamble", lambda _: trackers.DirectedRLSTracker(0.6, 3)),
    "balaga": ("samples", lambda power: trackers.BalagaTracker(**told(power), doppler=0.01)),
    "balaga_hinf": (
        "samples",
        lambda power: trackers.BalagaTracker(**told(power), doppler=0.01, theta=1 / power),
    ),
    "dual": ("samples", lambda _: trackers.BalagaDualTracker(3)),
    "dual_hinf": ("samples", lambda _: trackers.BalagaDualTracker(3, theta=1, predictive=True)),
}
every_tracker = pytest.mark.parametrize("name", CASES)


@cache
def simulate(kind):
    """The arguments of a call, each ``[3, SYMBOLS, ...]``."""
    generator = torch.Generator().manual_seed(0)
    link = Link(32, 4, PILOTS.get(kind, PILOTS["preamble"]), domain="time", double=True)
    frame = link(FadingChannel(0.01, DELAYS, POWERS), 3, SYMBOLS, generator)
    call = {"received": frame.received, "known": frame.known.expand_as(frame.received)}
    if kind == "irregular":
        keep = torch.rand(frame.sent.shape, generator=generator) < 0.4
        keep[0, :2] = keep[1, 4:7] = False
        frame.received[2, 3, ::2] = math.nan
        call["known"] = frame.sent * keep * torch.linspace(0.7, 1.5, 32)
    extra = {"samples": {"samples": frame.samples}, "truth": {"channel": frame.channel}}
    return call | extra.get(kind, {})


@cache
def case(name, power=1.0):
    kind, build = CASES[name]
    return build(power), simulate(kind)


def part(call, *index):
    return {key: value[index] for key, value in call.items()}


def signals(call, change):
    """``call`` with ``change`` applied to all that went through the channel."""
    return {key: value if key == "known" else change(value) for key, value in call.items()}


def fields(estimate):
    """Every tensor of an estimate that has the batch and time axes."""
    found = vars(estimate).items()
    return {key: value for key, value in found if torch.is_tensor(value) and key != "basis"}


@cache
def one_pass(name):
    tracker, call = case(name)
    return fields(tracker(**call))


def close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-6)


def test_every_public_tracker_is_covered():
    covered = {type(case(name)[0]).__name__ for name in CASES}
    assert set(trackers.__all__) - covered == {"Estimate", "IMMTracker"}


@every_tracker
def test_chunks_through_a_saved_state_equal_one_pass(name):
    (tracker, call), state = case(name), None
    whole = one_pass(name)
    for chunk in (slice(0, 0), slice(0, 1), slice(1, 1), slice(1, 5), slice(5, None)):
        out, file = tracker(**part(call, slice(None), chunk), state=state), io.BytesIO()
        close(fields(out), part(whole, slice(None), chunk))
        torch.save(out.state, file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with pytest.raises(ValueError, match="state follows"):
        tracker(**part(call, slice(2)), state=state)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("kalman", trackers.KalmanTracker(0.02, [0], None, 0.01)),
        ("ashour", trackers.AshourTracker(32, 4, 0.05, [0], None, 0.01)),
        ("banelli", trackers.BanelliTracker(32, 4, 0.05, [0], None, 0.01)),
        ("ici", trackers.ICITracker(32, 8)),
        ("ramesh", trackers.RameshTracker(0.01, **told(1), modes=["static"])),
        ("directed_rls", trackers.DirectedRLSTracker(taps=3)),
        ("balaga", trackers.BalagaTracker([0], None, 0.01, 0.01)),
        ("dual", trackers.BalagaDualTracker(3, order=1)),
        ("ls", trackers.LMSTracker()),
    ],
)
def test_the_state_of_a_tracker_with_other_sizes_is_refused(name, other):
    tracker, call = case(name)
    call = part(call, slice(None), slice(2))
    with pytest.raises(ValueError, match=r"state (belongs to|comes from)"):
        other(**call, state=tracker(**call).state)


@every_tracker
def test_batch_equals_loop(name):
    tracker, call = case(name)
    whole = one_pass(name)
    for item in range(3):
        close(fields(tracker(**part(call, item))), part(whole, item))


@every_tracker
def test_later_symbols_change_no_estimate_and_its_own_no_prediction(name):
    tracker, call = case(name)
    turned = signals(call, lambda x: torch.cat([x[:, :5], 0.5j * x[:, 5:]], 1))
    before, after = one_pass(name), fields(tracker(**turned))
    close(part(after, slice(None), slice(5)), part(before, slice(None), slice(5)))
    assert not torch.allclose(after["channel"][:, 5], before["channel"][:, 5])
    if "prediction" in before:
        close(after["prediction"][:, 5], before["prediction"][:, 5])


@every_tracker
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_phase_and_scale_carry_through_in_single_precision(name, size):
    # The dual filters start from a guess of unit power.
    gain = cmath.exp(1j) * (1 if name.startswith("dual") else size)
    call, power = case(name)[1], abs(gain) ** 2
    plain = one_pass(name)
    out = case(name, power)[0](**signals(call, lambda x: (gain * x).to(torch.complex64)))
    assert (out.channel.dtype, out.variance.dtype) == (torch.complex64, torch.float32)
    # Before its first pilot, a tracker that is told nothing cannot know the scale.
    heard = (call["known"] != 0).any(-1).cummax(-1).values
    found = out.channel.cdouble() / gain, out.variance.double()[heard] / power
    torch.testing.assert_close(
        found, (plain["channel"], plain["variance"][heard]), rtol=0, atol=1e-3
    )


@every_tracker
@pytest.mark.parametrize(("items", "symbols"), [(0, 3), (2, 0), (1, 1)])
def test_empty_and_length_one_axes(name, items, symbols):
    tracker, call = case(name)
    index = None, slice(items), slice(symbols)
    close(fields(tracker(**part(call, *index))), part(one_pass(name), *index))


@every_tracker
def test_any_memory_layout_is_read_and_left_alone(name):
    tracker, call = case(name)
    state = tracker(**part(call, slice(None), slice(4))).state
    call = part(call, slice(None), slice(4, None))
    views = {key: x.conj().resolve_conj().mT.contiguous().mT.conj() for key, x in call.items()}
    kept = copy.deepcopy((views, state))
    close(fields(tracker(**views, state=state)), fields(tracker(**call, state=state)))
    assert_same((views, state), kept)


def assert_same(actual, expected):
    if isinstance(actual, dict):
        actual, expected = list(actual.items()), list(expected.items())
    if isinstance(actual, list | tuple):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif torch.is_tensor(actual):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)
    else:
        assert actual == expected


@pytest.mark.parametrize("name", [name for name in CASES if name != "perfect"])
def test_a_broken_item_stays_finite_and_touches_no_other(name):
    tracker, call = case(name)
    broken = signals(call, torch.clone)
    for key in broken.keys() - {"known"}:
        broken[key][1], broken[key][2, 3, 8], broken[key][2, 4] = math.nan, math.inf, 0
    out = tracker(**broken)
    assert out.channel.isfinite().all() and out.variance.isfinite().all()
    close(part(fields(out), 0), part(one_pass(name), 0))
