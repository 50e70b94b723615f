import pytest
from rich.console import Console

from torchchan.reporting.columns import Metric
from torchchan.reporting.tables import TableSpec, claims_table, window_label


def printed(table):
    console = Console(width=120)
    with console.capture() as capture:
        console.print(table)
    return capture.get()


@pytest.mark.parametrize(
    ("window", "words"), [([0, 1], "symbol 0"), ([4, 5], "symbol 4"), ([4, 6], "symbols 4–5")]
)
def test_a_window_is_put_in_words(window, words):
    assert window_label(Metric(signal="nmse", window=window)) == words


@pytest.mark.parametrize(
    ("measured", "words"),
    [
        ([3.0, 1.0], "3, 1"),
        ([3.0, 1.0, 9.0, 2.0, 4.0], "1 to 9 (5 points)"),
        ([3.0, None, 9.0, 2.0, 4.0], "2 to 9 (5 points, 1 with no value)"),
    ],
)
def test_a_claim_over_many_points_shows_their_range(measured, words):
    claim = {"claim": "", "claimed": 1, "holds": True, "reason": "", "note": ""}
    assert words in printed(claims_table([claim | {"measured": measured}]))


@pytest.mark.parametrize(("low", "words"), [(0.06, "±50%"), (0.01, "(1.00e-02 to 1.60e-01)")])
def test_a_wide_interval_shows_its_ends(low, words):
    row = {"study": "main", "estimator": "LS", "key": "ls", "told": "", "runs": 2}
    row |= {"ber": 0.1, "ber_low": low, "ber_high": 0.16}
    metrics = {"ber": Metric(signal="ber", scale="log")}
    assert words in printed(TableSpec(study="main", metrics=["ber"]).render([row], [], metrics))
