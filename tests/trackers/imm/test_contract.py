import io
import math
import os
import subprocess
import sys
import tempfile

import pytest
import torch

from torchchan import IMMTracker, detach_state
from torchchan.trackers.imm import cores

OPTIONS = {
    "plain": {},
    "decisions": {"constellation": "qpsk"},
    "aligned antennas": {"align": True, "antenna_axes": 1},
}
ALL = {**OPTIONS, "smooth": {"smooth": True}}
FIELDS = ("channel", "variance", "prediction", "mode_probability", "noise_variance")


@pytest.fixture(scope="module")
def grid(simulate):
    """Three batch entries with unlike pilots, gaps, a late start, an offset and a step."""
    frame = simulate(6, 40, subcarriers=24, prefix=8, snr=15, double=True)
    keep = torch.rand(6, 40, 24, generator=torch.Generator().manual_seed(1)) < 0.4
    keep[:2] = torch.arange(24) % 2 == 0
    keep[2:4, :3] = keep[4:, 10:14] = False
    received = frame.received.clone()
    received[:2] *= torch.exp(0.7j * torch.arange(40))[:, None]
    received[3, 7, ::2] = math.nan
    received[4:, 25:] *= -1
    return received.view(3, 2, 40, 24), (frame.sent * keep).view(3, 2, 40, 24)


def assert_same(first, second, tolerance=1e-6):
    for name in FIELDS:
        torch.testing.assert_close(
            getattr(first, name), getattr(second, name), rtol=tolerance, atol=tolerance
        )


def saved(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_saved_chunks_of_aligned_antennas_equal_one_pass(grid):
    (received, known), tracker = grid, IMMTracker(**OPTIONS["aligned antennas"])
    whole, state = tracker(received, known), None
    for begin, end in ((0, 1), (1, 1), (1, 7), (7, 16), (16, 40)):
        part = tracker(received[..., begin:end, :], known[..., begin:end, :], state)
        state = saved(part.state)
        for field in ("channel", "variance"):
            expected = getattr(whole, field)[..., begin:end, :]
            torch.testing.assert_close(getattr(part, field), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ALL)
def test_kernel_equals_pytorch(grid, name):
    received, known = (part[:, :1, :30] for part in grid)
    tracker = IMMTracker(**ALL[name])
    assert_same(tracker(received, known), tracker(received, known, backend="torch"))


def test_the_pytorch_path_follows_sudden_changes_and_mixing(simulate):
    frame = simulate(1, 90, [0.08, 0.004], channel={"changes": [60]}, subcarriers=24, double=True)
    received = frame.received + (torch.arange(90) >= 75)[:, None] * 0.5 * frame.sent
    tracker = IMMTracker()
    assert_same(tracker(received, frame.known), tracker(received, frame.known, backend="torch"))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("shape", [(0, 1, 5, 8), (1, 0, 8), (1, 1, 1), (1, 20, 1), (2, 1, 3)])
def test_empty_and_length_one_axes(name, shape):
    received = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    out = IMMTracker(**ALL[name])(received, torch.ones(shape[-1]))
    assert out.channel.shape == out.variance.shape == shape
    assert out.channel.isfinite().all()
    assert (out.variance > 0).all()


def test_smoothing_leaves_the_causal_state(grid):
    causal, smooth = (IMMTracker(smooth=smooth)(*grid).state for smooth in (False, True))
    torch.testing.assert_close(causal["items"], smooth["items"], rtol=0, atol=0)


def test_state_stops_growing(simulate):
    def size(value):
        if isinstance(value, dict):
            value = list(value.values())
        if isinstance(value, list):
            return sum(map(size, value))
        return value.nbytes if isinstance(value, torch.Tensor) else 0

    frame = simulate(1, 1500, subcarriers=32)
    short, long = (IMMTracker()(frame.received[:, :n], frame.known[:n]).state for n in (50, 1500))
    assert size(long) <= 1.3 * size(short)


@pytest.mark.parametrize("options", [{}, {"smooth": True}])
def test_gradients_are_exact_when_the_statistics_are_given(simulate, options):
    frame = simulate(1, 4, subcarriers=8, prefix=7, snr=10, double=True)
    tracker = IMMTracker(noise_variance=0.1, delays=[0.3, 1.6], powers=[0.6, 0.4], **options)
    assert torch.autograd.gradcheck(
        lambda y: tracker(y, frame.known).channel, frame.received.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("name", ALL)
def test_gradients_reach_the_input_and_are_finite(grid, name):
    received = grid[0][..., :9, :].clone().requires_grad_()
    out = IMMTracker(**ALL[name])(received, grid[1][..., :9, :])
    (out.channel.abs().square().sum() + out.variance.sum()).backward()
    assert received.grad.isfinite().all()
    assert (received.grad.abs().sum((-1, -2)) > 0).all()


def test_it_runs_inside_a_compiled_model_and_in_inference_mode(grid):
    received, known = (part[0, :, :5] for part in grid)
    tracker = IMMTracker()
    expected = 2 * tracker(received, known).channel
    model = torch.compile(lambda y: 2 * tracker(y, known).channel, backend="eager")
    torch.testing.assert_close(model(received), expected)
    with torch.inference_mode():
        torch.testing.assert_close(2 * tracker(received, known).channel, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constellation": "8psk"}, "8psk"),
        ({"noise_variance": -1}, "noise_variance"),
        ({"doppler": math.nan}, "doppler"),
        ({"powers": [1.0]}, "delays"),
        ({"tones": [0, 0, 1]}, "distinct"),
        ({"tones": [0, 1]}, "tones has 2"),
        ({"tones": [0, 15e3, 3e6]}, "not frequencies"),
        ({"antenna_axes": 2}, "antenna_axes"),
        ({"smooth": "yes"}, "smooth"),
        ({"delay_range": 16}, "two numbers"),
        ({"delay_range": (16, 0)}, "rise"),
        ({"delay_range": (0, 4.7e-6)}, "looks like seconds"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        IMMTracker(**options)(torch.ones(2, 4, 3, dtype=torch.complex64), torch.ones(3))


def test_bad_calls_name_their_cause():
    tracker, cells = IMMTracker(), torch.ones(2, 4, 8, dtype=torch.complex64)
    state = tracker(cells, cells).state
    item = state["items"][0]

    def damaged(part, name, change):
        changed = {**item[part], name: change(item[part][name])} if name else change(item[part])
        return {**state, "items": [{**item, part: changed}, item]}

    for arguments, message in [
        ((cells.real, cells), "complex"),
        ((cells, cells[..., :5]), "broadcast"),
        ((cells[0], cells[0], state), "state follows"),
        ((cells, cells, {**state, "format": 99}), "format 99"),
        ((cells, cells, damaged("model", "level", lambda x: x + 999)), "damaged"),
        ((cells, cells, damaged("filter", None, torch.Tensor.float)), "damaged"),
        ((cells, cells, damaged("model", "basis", torch.real)), "damaged"),
        ((cells, cells, damaged("filter", None, lambda x: x[:-8])), "damaged"),
        ((cells, cells, damaged("recent", None, lambda x: x[:2])), "damaged"),
        ((cells, cells, damaged("recent_rows", None, lambda x: 99)), "damaged"),
        ((cells, cells, damaged("history", "offsets", lambda x: x[:, :0])), "damaged"),
        ((cells, cells, {**state, "time": 1}), "damaged"),
        ((cells, cells, {**state, "items": [item]}), "damaged"),
        ((cells, cells, {k: v for k, v in state.items() if k != "time"}), "lacks time"),
        ((cells, cells, IMMTracker(align=True)(cells, cells).state), "align=True"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            tracker(*arguments)
    with pytest.raises(TypeError, match="boolean"):
        tracker(cells, cells, data=cells)
    with pytest.raises(ValueError, match="data has shape"):
        tracker(cells, cells, data=torch.ones(5, dtype=torch.bool))
    with pytest.raises(ValueError, match="steps"):
        tracker.predict(state, -1)
    with pytest.raises(ValueError, match="symbol_probability"):
        IMMTracker(constellation="qpsk")(cells, cells, symbol_probability=torch.ones(16))


def test_streams_are_tracked_apart_while_their_receive_antennas_share(simulate):
    frame = simulate(2, 12, antennas=3, streams=2)
    tracker = IMMTracker(antenna_axes=2)
    both = tracker(frame.received, frame.known)
    for stream, known in enumerate(frame.known):
        alone = IMMTracker(antenna_axes=1)(frame.received[:, :, 0], known)
        torch.testing.assert_close(both.channel[:, :, stream], alone.channel)
    assert tracker.predict(both.state, 5).channel.shape == (2, 3, 2, 5, 64)
    with pytest.raises(ValueError, match="single stream"):
        IMMTracker(constellation="qpsk")(frame.received, frame.known)


def test_each_chunk_can_have_its_own_backward_pass(grid):
    gain, tracker, state = torch.ones((), requires_grad=True), IMMTracker(), None
    for received, known in zip(*(part[0, :, :6].split(3, -2) for part in grid), strict=True):
        out = tracker(gain * received, known, state)
        (gradient,) = torch.autograd.grad(out.channel.abs().sum(), gain)
        assert gradient > 0
        state = detach_state(out.state)


def test_delays_in_seconds_get_a_warning():
    with pytest.warns(UserWarning, match="looks like seconds"):
        IMMTracker(delays=[0, 75e-9])


BLAS_THREADS = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg, threadpoolctl, torch
from torchchan.trackers.imm import cores
from torchchan import IMMTracker
from torchchan.trackers.imm import fitting

def threads():
    pools = threadpoolctl.threadpool_info()
    return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]

def track(_):
    IMMTracker()(torch.randn(4, 8, dtype=torch.cfloat), torch.ones(8))

before, during, learn = threads(), set(), fitting.learn
fitting.learn = lambda *arguments: during.update(threads()) or learn(*arguments)
track(0)
assert during <= {1}, during
with ThreadPoolExecutor(3) as pool:
    list(pool.map(track, range(30)))
assert threads() == before
"""


def test_blas_has_one_thread_in_a_fit_and_its_own_number_after():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", BLAS_THREADS], env=environment, check=True)


def test_other_processes_give_the_same_results_and_state(simulate, monkeypatch):
    # Otherwise this process would do all the work before the other one had started.
    monkeypatch.setattr(cores, "_claim", lambda path: False)
    frame = simulate(3, 80)
    calls = [(frame.received[:, part], frame.known[part]) for part in (slice(10), slice(10, None))]
    own, shared = (
        tracker(*calls[1], tracker(*calls[0]).state)
        for tracker in (IMMTracker(smooth=True), IMMTracker(smooth=True, processes=2))
    )
    for name in ("channel", "variance", "prediction", "mode_probability", "clock_offset"):
        torch.testing.assert_close(getattr(shared, name), getattr(own, name))
    ahead = [IMMTracker().predict(out.state, 3).channel for out in (own, shared)]
    torch.testing.assert_close(*ahead)


def test_each_call_is_made_once_by_whichever_process_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    calls = [(str(tmp_path / f"made {number}"),) for number in range(40)]
    numbers = [number for number, _ in cores.in_processes(os.mkdir, calls, 2)]
    assert sorted(numbers) == list(range(40))
    assert sorted(map(str, tmp_path.iterdir())) == sorted(name for (name,) in calls)


def test_an_error_in_another_process_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(cores, "_claim", lambda path: False)
    with pytest.raises(ValueError, match="nine"):
        list(cores.in_processes(int, [("8",), ("nine",)], 2))
