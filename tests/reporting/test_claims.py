import pytest

from torchchan.reporting.claims import Claim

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
