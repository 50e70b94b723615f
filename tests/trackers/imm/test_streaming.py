"""A stream's work space outlives its calls, and must never show in a result."""

import copy
import dataclasses
import gc
import weakref

import pytest
import torch

from torchchan import IMMTracker, ofdm
from torchchan.trackers.imm.inputs import Inputs, PilotCells
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.storage import formats

FAULTS = [ofdm.PhaseNoise(3.0), ofdm.Interference(5, rate=0.05), ofdm.Dropouts(0.03, 2)]
OPTIONS = [{}, {"constellation": "qpsk"}, {"align": True}, {"smooth": True}]


def assert_identical(first, second):
    fields = [{**vars(out), "state": out.state["items"], "ici": 0} for out in (first, second)]
    torch.testing.assert_close(*fields, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_copied_state_goes_on_to_the_same_bit_and_none_is_changed(simulate, options):
    frame = simulate(1, 70, subcarriers=32, antennas=2, snr=20, impairments=FAULTS)
    received, tracker = frame.received.clone(), IMMTracker(antenna_axes=1, **options)
    received[:, 0, 20::3] = received[:, :, 40:43] = torch.nan
    state, copies = None, []
    for cells in zip(received.split(1, -2), frame.known.split(1, -2), strict=True):
        copies.append((state, copy.deepcopy(state)))
        out = tracker(*cells, state)
        assert_identical(out, tracker(*cells, copies[-1][1]))
        state = out.state
    for state, copied in copies[1:]:
        torch.testing.assert_close(state["items"], copied["items"], rtol=0, atol=0)


def test_symbol_by_symbol_equals_one_call_beyond_the_historys_length(simulate):
    frame, tracker = simulate(1, 400, subcarriers=24, double=True), IMMTracker()
    state, parts = None, []
    for cells in zip(frame.received.split(1, -2), frame.known.split(1, -2), strict=True):
        out = tracker(*cells, state)
        state, parts = out.state, [*parts, out.channel]
    torch.testing.assert_close(torch.cat(parts, -2), tracker(frame.received, frame.known).channel)


def test_a_state_can_be_used_twice_and_by_a_tracker_with_other_options(simulate):
    frame, deciding = simulate(2, 30), IMMTracker(constellation="qpsk")
    first, later = (
        (frame.received[:, part], frame.known[part]) for part in (slice(29), slice(29, 30))
    )
    state = IMMTracker()(*first).state
    once, twice = (deciding(*later, state) for _ in range(2))
    assert_identical(once, twice)
    assert once.variance.mean() < IMMTracker()(*later, state).variance.mean()


def test_the_work_space_ends_with_its_state(simulate):
    frame = simulate(1, 5)
    gc.disable()
    try:
        out = IMMTracker()(frame.received, frame.known)
        stream = weakref.ref(formats._READY[id(out.state["items"][0]["filter"])][1].stream)
        out = dataclasses.replace(out, state={})
        assert stream() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_kernels_cells_are_those_that_gradients_flow_through(dtype):
    received, known = torch.randn(2, 2, 5, 8, dtype=dtype, generator=torch.manual_seed(0))
    received[0, 1], received[1, 2, 3], received[1, 3, 0] = 0, torch.nan, torch.inf
    known[..., ::3], known[0, 4, 1] = 0, torch.inf
    layout = Layout([2, 8], [0], None)
    cells = Inputs.of(received.conj(), known, known.shape, layout).cells(0, 0)
    for own, tensor in zip(cells, PilotCells.of(received.conj(), known, layout), strict=False):
        torch.testing.assert_close(torch.from_numpy(own).to(tensor.dtype), tensor[0])


@pytest.mark.parametrize("inference", [False, True])
def test_a_state_may_be_overwritten_in_place(simulate, inference):
    frame, tracker = simulate(1, 6), IMMTracker()
    first, later = (
        (frame.received[:, :5], frame.known[:5]),
        (frame.received[:, 5:], frame.known[5:]),
    )
    with torch.inference_mode(inference):
        state, turned = tracker(*first).state, tracker(-first[0], first[1]).state
        state["items"][0]["filter"].copy_(turned["items"][0]["filter"])
        copied = copy.deepcopy(state)
        assert_identical(tracker(*later, state), tracker(*later, copied))
