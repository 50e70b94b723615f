"""Which trainable trackers reach the fused kernel and its adjoint, as docs/training.md lists."""

import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.filters import recursion
from torchchan.filters.kernels import calls
from torchchan.ofdm import Link
from torchchan.trackers import YeTracker, learned

FORWARD, ADJOINT, STEPS = "forward", "adjoint", "steps"
# A tracker, and the back end of each filter call with gradients and without.
CASES = {
    "neural_imm": (lambda: learned.NeuralIMMTracker(16, 4), [FORWARD, ADJOINT], [FORWARD]),
    "neural_kalman": (
        lambda: learned.NeuralKalmanTracker(16, 4),
        [FORWARD, FORWARD, ADJOINT, ADJOINT],
        [FORWARD, FORWARD],
    ),
    "neural_hinf": (
        lambda: learned.NeuralHInfinityTracker(16, 2),
        [FORWARD, FORWARD, ADJOINT, ADJOINT],
        [FORWARD, FORWARD],
    ),
    "kalmannet": (lambda: learned.KalmanNetTracker(16, 4), [], []),
    "gru": (lambda: learned.GRUTracker(16, 4), [], []),
    "ye": (lambda: YeTracker(trainable=True), [FORWARD, ADJOINT], [FORWARD]),
}


@pytest.fixture
def reached(monkeypatch):
    found = []

    def watch(module, name, label):
        function = getattr(module, name)

        def watched(*arguments, **options):
            found.append(label)
            return function(*arguments, **options)

        monkeypatch.setattr(module, name, watched)

    watch(calls, "run", FORWARD)
    watch(calls, "differentiate", ADJOINT)
    watch(recursion, "run", STEPS)
    return found


def test_every_learned_tracker_is_listed():
    assert set(learned.__all__) <= {type(case[0]()).__name__ for case in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_a_tracker_runs_fused_wherever_its_structure_allows(name, reached):
    build, training, inference = CASES[name]
    frame = Link(16, 4, snr=10)(FadingChannel(0.03, [0.0, 0.8]), 2, 12, torch.manual_seed(0))
    tracker = build()
    tracker(frame.received, frame.known).channel.abs().sum().backward()
    assert reached == training
    reached.clear()
    with torch.no_grad():
        tracker(frame.received, frame.known)
    assert reached == inference
