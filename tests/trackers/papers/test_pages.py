"""The examples and commands on the papers' pages do what they say."""

import re
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module

from torchchan.evaluation.montecarlo import run_point
from torchchan.evaluation.studies import plan

PAGES = Path(__file__).parents[3] / "docs" / "papers"
PAPERS = ["ashour", "balaga", "banelli", "ramesh", "ye"]


def page(name):
    return (PAGES / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [*PAPERS, "index"])
def test_the_example_reaches_the_error_that_it_states(name):
    (example,) = re.findall(r"```python\n(.*?)```", page(name), re.S)
    exec(example, names := {})
    (stated,) = re.findall(r"# about −(\d+) dB", example)
    assert names["error"].item() == pytest.approx(-int(stated), abs=1)


@pytest.mark.parametrize("name", PAPERS)
def test_the_command_tracks_from_0_to_30_db(name):
    (command,) = re.findall(r"evaluate\.py (estimator=[^#\n]*)", page(name))
    small = "runs=2", "symbols=16", "snr=[0,30]", "studies.main.metrics=[nmse]"
    with initialize_config_module("torchchan.conf", version_base="1.3"):
        config = compose("evaluate", [*command.split(), *small])
    errors = []
    for point in plan(config):
        point.estimators[:] = ["chosen"]
        errors.append(run_point(point, lambda runs: None)["rows"][0]["nmse"])
    assert errors[1] < min(errors[0], -15) and errors[0] < 0


def test_one_link_suits_all_five_papers(study):
    keys = [*PAPERS, "ls", "full_bound"]
    rows = study("papers", "main", keys, "runs=2", "symbols=24", snr=20)
    for name in PAPERS:
        assert rows["full_bound"]["nmse"] - 1 < rows[name]["nmse"] < rows["ls"]["nmse"]
