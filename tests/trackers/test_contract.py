"""Properties that hold for every tracker. A new one gets a line in ``CASES``."""

import cmath
import copy
import io
import itertools
import math
from functools import cache

import pytest
import torch

from tests.trackers.learned.weights import shaken
from torchchan import trackers
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import learned
from torchchan.trackers.learned.yule_walker import YuleWalkerTracker

DELAYS, POWERS = [0, 1, 2], [0.6, 0.3, 0.1]
PILOTS = {
    "comb": Pilots(4),
    "preamble": Pilots(4, preamble=2),
    "isolated": Pilots(10, offset=5, isolation=4, power=9.0),
}


def given(power):
    """The statistics of a channel whose power, like the noise's, is scaled by ``power``."""
    return {"delays": DELAYS, "powers": [power * x for x in POWERS], "noise_variance": power / 100}


def with_weights(kind):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return shaken(kind(32, 4, hidden=6)).double().requires_grad_(False)


def hybrid(**options):
    return trackers.HybridTracker(**options).double().requires_grad_(False)


# Each has its kind of call, and is built for a signal of the given power.
CASES = {
    "imm": ("eventful", lambda _: trackers.IMMTracker()),
    "imm_decided": ("eventful", lambda _: trackers.IMMTracker(constellation="qpsk")),
    "imm_aligned": ("eventful", lambda _: trackers.IMMTracker(align=True)),
    "imm_smooth": ("eventful", lambda _: trackers.IMMTracker(smooth=True)),
    "hybrid": ("eventful", lambda _: hybrid()),
    "hybrid_smooth": ("eventful", lambda _: hybrid(smooth=True)),
    "neural_imm": ("eventful", lambda _: with_weights(learned.NeuralIMMTracker)),
    "neural_kalman": ("eventful", lambda _: with_weights(learned.NeuralKalmanTracker)),
    "neural_hinf": ("eventful", lambda _: with_weights(learned.NeuralHInfinityTracker)),
    "kalmannet": ("eventful", lambda _: with_weights(learned.KalmanNetTracker)),
    "gru": ("eventful", lambda _: with_weights(learned.GRUTracker)),
    "yule_walker": ("irregular", lambda power: YuleWalkerTracker(0.02, **given(power))),
    "ls": ("irregular", lambda _: trackers.LSTracker()),
    "lms": ("irregular", lambda _: trackers.LMSTracker()),
    "rls": ("irregular", lambda _: trackers.RLSTracker()),
    "lmmse": ("irregular", lambda power: trackers.LMMSETracker(0.02, **given(power))),
    "kalman": ("irregular", lambda power: trackers.KalmanTracker(0.02, **given(power))),
    "hinf": ("irregular", lambda power: trackers.KalmanTracker(0.02, **given(power), theta=0.5)),
    "perfect": ("truth", lambda _: trackers.PerfectTracker()),
    "ici": ("comb", lambda _: trackers.ICITracker(32, 4)),
    "ashour": ("preamble", lambda power: trackers.AshourTracker(32, 4, 0.05, **given(power))),
    "banelli": (
        "isolated",
        lambda power: trackers.BanelliTracker(32, 4, 0.05, **given(power)),
    ),
    "ye": ("comb", lambda _: trackers.YeTracker()),
    "ye_decided": ("comb", lambda _: trackers.YeTracker("qpsk")),
    "ye_refined": (
        "comb",
        lambda power: trackers.YeTracker(delays=DELAYS, powers=given(power)["powers"]),
    ),
    "ramesh": ("preamble", lambda power: trackers.RameshTracker(0.01, **given(power))),
    "directed_rls": ("preamble", lambda _: trackers.DirectedRLSTracker(0.6)),
    "directed_rls_taps": ("preamble", lambda _: trackers.DirectedRLSTracker(0.6, 3)),
    "balaga": ("samples", lambda power: trackers.BalagaTracker(**given(power), doppler=0.01)),
    "balaga_hinf": (
        "samples",
        lambda power: trackers.BalagaTracker(**given(power), doppler=0.01, theta=1 / power),
    ),
    "dual": ("samples", lambda _: trackers.BalagaDualTracker(3)),
    "dual_hinf": ("samples", lambda _: trackers.BalagaDualTracker(3, theta=1, predictive=True)),
}
SMOOTHERS = {"imm_smooth", "hybrid_smooth"}
every_tracker = pytest.mark.parametrize("name", CASES)
every_causal_tracker = pytest.mark.parametrize("name", [x for x in CASES if x not in SMOOTHERS])


@cache
def simulate(kind):
    """The arguments of a call, each ``[3, symbols, ...]``."""
    generator = torch.Generator().manual_seed(0)
    link = Link(32, 4, PILOTS.get(kind, PILOTS["preamble"]), domain="time", double=True)
    # A tracker that learns its statistics needs the time to refit them.
    symbols = 40 if kind == "eventful" else 8
    frame = link(FadingChannel(0.01, DELAYS, POWERS), 3, symbols, generator)
    call = {"received": frame.received, "known": frame.known.expand_as(frame.received)}
    if kind in ("irregular", "eventful"):
        keep = torch.rand(frame.sent.shape, generator=generator) < 0.4
        keep[0, :2] = keep[1, 4:7] = False
        frame.received[2, 3, ::2] = math.nan
        call["known"] = frame.sent * keep * torch.linspace(0.7, 1.5, 32)
    if kind == "eventful":
        # A late start, a gap and then a phase step, and a comb under a CFO.
        keep[2] = torch.arange(32) % 2 == 0
        frame.received[1, 25:] *= -1
        frame.received[2] *= torch.exp(0.7j * torch.arange(symbols))[:, None]
        frame.received[1, 9, ::2] = math.nan
        call["known"] = frame.sent * keep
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
    assert {*trackers.__all__, *learned.__all__} - covered == {"Estimate"}


@every_causal_tracker
def test_chunks_through_a_saved_state_equal_one_pass(name):
    (tracker, call), state = case(name), None
    whole = one_pass(name)
    for chunk in itertools.starmap(slice, itertools.pairwise([0, 0, 1, 1, 5, 16, None])):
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
        ("ramesh", trackers.RameshTracker(0.01, **given(1), modes=["static"])),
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


@every_causal_tracker
def test_later_symbols_change_no_estimate_and_its_own_no_prediction(name):
    tracker, call = case(name)
    turned = signals(call, lambda x: torch.cat([x[:, :5], 0.5j * x[:, 5:]], 1))
    before, after = one_pass(name), fields(tracker(**turned))
    close(part(after, slice(None), slice(5)), part(before, slice(None), slice(5)))
    assert not torch.allclose(after["channel"][:, 5], before["channel"][:, 5])
    # An aligned prediction takes on the gain, phase and timing of its own symbol.
    if "prediction" in before and name != "imm_aligned":
        close(after["prediction"][:, 5], before["prediction"][:, 5])
        assert not torch.allclose(after["prediction"][:, 6:], before["prediction"][:, 6:])


@every_tracker
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_phase_and_scale_carry_through_in_single_precision(name, size):
    # The dual filters start from a guess of unit power, and the plain GRU reads phases.
    gain = (1 if name == "gru" else cmath.exp(1j)) * (1 if name.startswith("dual") else size)
    call, power = case(name)[1], abs(gain) ** 2
    plain = one_pass(name)
    out = case(name, power)[0](**signals(call, lambda x: (gain * x).to(torch.complex64)))
    assert (out.channel.dtype, out.variance.dtype) == (torch.complex64, torch.float32)
    # Before its first pilot, a tracker with no statistics cannot know the scale.
    after_pilots = (call["known"] != 0).any(-1).cummax(-1).values
    found = out.channel.cdouble() / gain, out.variance.double()[after_pilots] / power
    torch.testing.assert_close(
        found, (plain["channel"], plain["variance"][after_pilots]), rtol=0, atol=1e-3
    )


@every_tracker
@pytest.mark.parametrize(("items", "symbols"), [(0, 3), (2, 0), (1, 1)])
def test_empty_and_length_one_axes(name, items, symbols):
    tracker, call = case(name)
    index = None, slice(items), slice(symbols)
    # A smoother's estimate depends on the later symbols of its call, so it gets none.
    whole = (
        fields(tracker(**part(call, slice(None), slice(symbols)))) if name in SMOOTHERS else None
    )
    close(fields(tracker(**part(call, *index))), part(whole or one_pass(name), *index))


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
        broken[key][2, 6] *= 1e4
    out = fields(tracker(**broken))
    for key in out.keys() & {"channel", "variance", "prediction", "prediction_variance"}:
        assert out[key].isfinite().all(), key
    close(part(out, 0), part(one_pass(name), 0))
