import math

import pytest
import torch
from scipy import stats

from torchchan.evaluation.metrics import Tally
from torchchan.reporting.columns import Metric

VALUES = torch.tensor([[0.0, 1, 5], [0, 0, 2], [9, 3, 4], [0, 0, 0]])


def tally(values, **options):
    result = Tally(Metric("x", **options))
    for batch in values.split(3):
        result.add(batch)
    return result


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 2),
        ({"window": [1, None]}, 15 / 8),
        ({"window": [-1, None], "scale": "db"}, 10 * math.log10(11 / 4)),
        ({"statistic": "median"}, 4 / 3),
        ({"statistic": "max"}, 16 / 3),
        ({"statistic": "envelope"}, 17 / 3),
        ({"statistic": "share_above", "threshold": 1}, 0.5),
        ({"delay": True, "threshold": 0.5, "window": [1, 3]}, 3 / 4),
        ({"delay": "below", "threshold": 3.5}, 1 / 4),
    ],
)
def test_statistics(options, expected):
    assert tally(VALUES, **options).summary()[0] == pytest.approx(expected)


def test_the_interval_of_a_mean_is_students():
    expected = stats.ttest_1samp(VALUES.mean(1).numpy(), 0).confidence_interval()
    assert tally(VALUES).summary()[1:] == pytest.approx(tuple(expected), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"scale": "log"}, 1),
        ({"statistic": "median"}, math.log(2)),
        ({"statistic": "share_above", "threshold": 1}, 1 / math.e),
    ],
)
def test_intervals_cover_the_truth_nineteen_times_in_twenty(options, truth):
    draws = torch.empty(300, 30, 1).exponential_(generator=torch.Generator().manual_seed(0))
    ends = [tally(runs, **options).summary()[1:] for runs in draws]
    assert 0.91 < sum(low <= truth <= high for low, high in ends) / 300 < 0.985


def test_no_errors_give_the_rule_of_three():
    errors = Tally(Metric("ber", scale="log"))
    errors.add((torch.zeros(10, 10), torch.tensor(10)))
    assert errors.summary() == pytest.approx((0, 0, 3e-3), rel=0.01)


def test_traces_keep_components_and_a_nan_run_counts_as_lost():
    modes = torch.stack([VALUES, -VALUES], -1)
    torch.testing.assert_close(tally(modes).trace(), modes.mean(0).double())
    assert tally(modes, index=1).summary()[0] == -2
    lost = tally(torch.tensor([[0.0], [math.nan]]), statistic="share_above", threshold=1)
    assert lost.summary()[0] == 0.5
