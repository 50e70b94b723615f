import pytest
from rich.console import Console

from torchchan.reporting.claims import Claim
from torchchan.reporting.columns import Metric
from torchchan.reporting.tables import claims_table

ROWS = [
    {"study": "s", "key": key, "snr": snr, "m": value}
    for key, values in {"a": [4.0, 1.0, 2.0], "b": [2.0, 0.5, 1.5], "nan": [None] * 3}.items()
    for snr, value in zip([0, 10, 20], values, strict=True)
]


def judge(value=None, **options):
    value = {"study": "s", "estimator": "a", "metric": "m"} | (value or {})
    return Claim(claim="c", claimed="x", value=value, reason="Why.", **options).judge(ROWS)


@pytest.mark.parametrize(
    ("options", "measured", "holds"),
    [
        ({"minus": {"estimator": "b"}, "at_least": 0.5}, [2, 0.5, 0.5], True),
        ({"minus": {"estimator": "b"}, "at_least": 1}, [2, 0.5, 0.5], False),
        ({"minus": {"estimator": "b"}, "at_least": 1, "reduce": "mean"}, 1, True),
        (
            {"value": {"where": {"snr": [0, 10]}}, "over": {"estimator": "b"}, "near": 2},
            [2, 2],
            True,
        ),
        ({"over": {"where": {"snr": 0}}, "at_most": 0.9}, [1, 0.25, 0.5], False),
        ({"near": [4.2, 1, 2.5]}, [4, 1, 2], False),
        ({"argmin": "snr", "at_least": 5, "at_most": 15}, 10, True),
        ({"minus": {"estimator": "nan"}, "at_least": 0, "reduce": "max"}, [None] * 3, False),
        ({"value": {"snr_at": 2}, "at_most": 6}, pytest.approx(5), True),
        (
            {"value": {"snr_at": 2**0.5}, "minus": {"estimator": "b"}, "at_most": 3},
            pytest.approx(5),
            False,
        ),
        ({"value": {"snr_at": 0.1}, "at_most": 30}, None, False),
        ({"value": {"snr_at": 2, "where": {"snr": 0}}, "at_most": 30}, [], None),
        (
            {"value": {"where": {"snr": 0}}, "minus": {"where": {}}, "at_least": 0},
            [0, 3, 2],
            True,
        ),
        ({"value": {"where": {"snr": 30}}, "at_least": 0}, [], None),
        ({"value": {"where": {"snr": [0, 30]}}, "at_least": 0}, [], None),
    ],
)
def test_verdicts_come_from_the_rows(options, measured, holds):
    verdict = judge(**options)
    assert (verdict["measured"], verdict["holds"]) == (measured, holds)
    assert verdict["reason"].endswith("Why.") == (holds is False)


def test_a_claim_that_cannot_fail_is_refused():
    with pytest.raises(ValueError, match="never fail"):
        judge()


def test_a_metric_in_decibels_is_interpolated_as_it_is():
    value = {"study": "s", "estimator": "a", "metric": "m", "snr_at": 2.5}
    claim = Claim(claim="c", claimed=5, value=value, near=5)
    assert claim.judge(ROWS, {"s": {"m": Metric("nmse", scale="db")}})["measured"] == 5


def test_the_table_prints_every_tolerance_and_marks_our_changes():
    claims = [judge(near=2, tolerance=0.25, change="tuned Q"), judge(at_least=1, at_most=3)]
    console = Console(width=200, record=True)
    console.print(claims_table(claims))
    text = console.export_text()
    assert all(x in text for x in ("within 25% of 2", "at least 1 and at most 3", "ours: tuned Q"))
