import numpy as np
import pytest

from torchchan.statistics.delays.paths import Paths
from torchchan.statistics.statistics import Known
from torchchan.trackers.imm.history import History
from torchchan.trackers.imm.offsets import run_away


@pytest.mark.parametrize(
    ("timing", "start", "moved"),
    [(0.08, -0.05, 0.05), (-0.05, 0.08, -0.05), (0.5, 0.06, 0), (0.5, -0.01, 0), (0, -0.1, 0)],
)
def test_only_timing_that_cancels_a_drift_of_the_delays_has_run_away(timing, start, moved):
    history = History.empty(1, 4, np.dtype(complex))._replace(offsets=np.array([[[0, 1, timing]]]))
    known = Known(Paths(np.array([start, start + 0.03]), np.ones(2)), 0.25)
    assert run_away(history, known, True).tolist() == pytest.approx([0, 0, moved])
