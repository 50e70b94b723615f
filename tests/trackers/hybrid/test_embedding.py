"""Inside other models: gradients, export, compile, vmap, the meta device and single precision."""

import runpy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchchan import HybridTracker, detach_state
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots

# One symbol past the solved ones runs the filter, too.
CALLS = pytest.mark.parametrize(("smooth", "symbols"), [(True, 14), (False, 17)])


def cells(symbols, seed=0, double=False, stagger=1):
    link = Link(16, 4, Pilots(2, stagger=stagger), snr=15, double=double)
    frame = link(FadingChannel(0.03, [0, 1.4]), 2, symbols, torch.Generator().manual_seed(seed))
    return frame.received, frame.known


class Receiver(torch.nn.Module):
    def __init__(self, smooth):
        super().__init__()
        self.tracker = HybridTracker(smooth).requires_grad_(False)

    def forward(self, received, known, state=None):
        out = self.tracker(received, known, state)
        return out.channel, out.variance


@pytest.mark.parametrize(("smooth", "symbols"), [(True, 14), (False, 34)])
def test_the_gradient_matches_finite_differences(smooth, symbols):
    tracker, (received, known) = HybridTracker(smooth).double(), cells(symbols, double=True)
    generator = torch.Generator().manual_seed(1)
    probe = torch.randn(received.shape, dtype=received.dtype, generator=generator)

    def loss():
        out = tracker(received, known)
        return (out.channel * probe).real.sum() + out.variance.log().sum()

    groups = [[received.requires_grad_()], list(tracker.parameters())]
    loss().backward()
    for group in groups:
        reached = [x for x in group if x.grad is not None]
        ways = [torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in reached]
        slope = sum((x.grad.conj() * way).real.sum() for x, way in zip(reached, ways, strict=True))
        with torch.no_grad():
            ends = []
            for step in (1e-7, -2e-7, 1e-7):
                torch._foreach_add_(reached, ways, alpha=step)
                ends.append(loss() if len(ends) < 2 else None)
        assert_close(slope, (ends[0] - ends[1]) / 2e-7, rtol=1e-3, atol=0)


def test_each_chunk_of_a_stream_can_have_its_own_backward():
    tracker, (received, known) = HybridTracker(), cells(20)
    first = tracker(received[:, :18], known[:18])
    first.channel.abs().sum().backward()
    tracker.zero_grad()
    tracker(received[:, 18:], known[18:], detach_state(first.state)).channel.abs().sum().backward()
    modes = tracker.recursion.modes
    for parameter in (modes.poles, modes.log_process_noise, modes.imm.switching.free):
        assert parameter.grad.isfinite().all() and parameter.grad.any()


@CALLS
def test_vmap_and_meta(smooth, symbols):
    model, (received, known) = Receiver(smooth), cells(symbols)
    expected = model(received, known)
    assert_close(torch.vmap(model, (0, None))(received, known), expected, rtol=0, atol=2e-3)
    shapes = model.to("meta")(received.to("meta"), known.to("meta"))
    assert [(x.shape, x.dtype) for x in shapes] == [(x.shape, x.dtype) for x in expected]


@CALLS
def test_no_value_is_read_and_nothing_is_in_double_precision(smooth, symbols):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            seen.add(func.__name__.partition(".")[0])
            # The filters ask whether the device has doubles by making an empty tensor of them.
            if isinstance(result, torch.Tensor) and result.numel():
                seen.add(result.dtype)
            return result

    model, call, seen = Receiver(smooth), cells(symbols), set()
    with Watch():
        model(*call)
    assert torch.complex64 in seen
    assert not seen & {torch.float64, torch.complex128, "_local_scalar_dense", "nonzero"}


@pytest.fixture(autouse=True)
def no_stack_traces(monkeypatch):
    """Each node of a graph would otherwise note where it came from, which slows the tracing."""
    monkeypatch.setattr(torch.fx.config, "do_not_emit_stack_traces", True, raising=False)


@pytest.fixture
def smoother():
    """The middle stage runs the first one's code again, and would only lengthen the tracing."""
    model = Receiver(smooth=True)
    del model.tracker.stages.networks[1]
    return model


def test_an_exported_tracker_takes_other_pilots(smoother):
    other = cells(14, seed=1, stagger=0)
    assert_close(torch.export.export(smoother, cells(14)).module()(*other), smoother(*other))


def test_a_filtered_step_exports_and_compiles_whole():
    model, (received, known) = Receiver(smooth=False), cells(19)
    state = model.tracker(received[:, :17], known[:17]).state
    first, second = ((received[:, x : x + 1], known[x : x + 1], state) for x in (17, 18))
    assert_close(torch.export.export(model, first).module()(*second), model(*second))
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(*first), model(*first))


def test_a_cold_slot_compiles_whole(smoother):
    call = cells(14)
    assert_close(torch.compile(smoother, fullgraph=True, backend="eager")(*call), smoother(*call))


def test_the_example_trains_its_front_end_through_the_tracker():
    example = runpy.run_path(Path(__file__).parents[3] / "examples" / "learned_receiver.py")
    receiver = example["train"](40)
    assert abs(torch.view_as_complex(receiver.image) - example["IMBALANCE"]) < 0.15


def test_autocast_changes_nothing_and_half_precision_is_refused():
    model, call = Receiver(smooth=True), cells(14)
    expected = model(*call)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(model(*call), expected)
    with pytest.raises(TypeError, match="float16"):
        model.half()(*call)
