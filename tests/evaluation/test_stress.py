from importlib.resources import files

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module

from torchchan.evaluation.experiment import run_experiment
from torchchan.evaluation.montecarlo import run_point, set_up
from torchchan.evaluation.studies import plan

# LMS stands in for the tracker, which its own tests cover.
QUICK = ["estimator@estimators.imm=lms", "symbols=20", "scored=[10,20]", "only=[main]", "snr=28"]


def configure(*overrides):
    with initialize_config_module("torchchan.conf", version_base="1.3"):
        return compose("evaluate", list(overrides))


def stress(scenarios, *overrides):
    chosen = f"+studies.main.sweep.scenario=[{scenarios}]"
    return configure("experiment=stress", *QUICK, chosen, *overrides)


def options(group):
    folder = files("torchchan.conf").joinpath(group)
    return sorted(entry.name.removesuffix(".yaml") for entry in folder.iterdir())


@pytest.mark.parametrize("channel", ["clustered", "high_speed_train", "tdl"])
def test_every_impairment_and_event_combines_from_the_command_line(channel):
    impairments, events = options("link/impairments"), options("channel/events")
    config = configure(
        f"channel={channel}",
        f"+link/impairments=[{','.join(impairments)}]",
        f"+channel/events=[{','.join(events)}]",
        "link.impairments.clock.ppm=5",
        "link.impairments.spur=null",
        *("estimator=genie", "symbols=16", "runs=2", "snr=20"),
    )
    point = plan(config)[0]
    setup = set_up(point)
    assert len(setup.link.impairments) == len(impairments) - 1
    assert len(setup.channel.events) == len(events)
    rows = {row["key"]: row for row in run_point(point, lambda runs: None)["rows"]}
    assert rows["chosen"]["nmse"] < rows["ls"]["nmse"] - 6
    assert "true offsets" in rows["chosen"]["told"]


def test_every_scenario_differs_from_the_clean_link_and_from_the_others():
    cells = []
    for point in plan(configure("experiment=stress", "snr=10", "only=[main,packets]")):
        setup = set_up(point)
        generator = torch.Generator().manual_seed(0)
        frame = setup.link(setup.channel, 1, point.sampling.symbols, generator)
        cells.append(frame.received.abs().sum().item() + frame.received.sum().item())
    assert len(set(cells)) == len(cells) > 20


def test_the_gap_is_each_runs_error_over_the_genies():
    (point,) = plan(stress("narrowband", "runs=1"))
    _, ls, genie = run_point(point, lambda runs: None)["rows"]
    assert ls["gap"] == ls["worst"] == pytest.approx(ls["nmse"] - genie["nmse"])
    assert genie["gap"] is None


def test_scenarios_become_lines_of_a_table_and_a_figure(tmp_path, capsys):
    results = run_experiment(stress("clean,dc_spur", "runs=3"), tmp_path)
    rows = [row for row in results["rows"] if row["key"] == "ls"]
    assert [row["scenario"] for row in rows] == ["clean", "dc_spur"]
    assert rows[0]["gap"] + 3 < rows[1]["gap"] < rows[1]["worst"]
    assert np.abs(rows[0]["stated"]) < 3
    verdicts = {claim["claim"]: claim["holds"] for claim in results["claims"]}
    assert verdicts["No fault at 28 dB: median gap (dB)"] is False
    assert verdicts["Clusters: median gap (dB)"] is None
    assert "Genie [1]" in capsys.readouterr().out
    assert (tmp_path / "stress.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("scenario", "override", "cause"),
    [
        ("clen", "runs=1", "unknown scenario: 'clen'; did you mean 'clean'"),
        ("clean", "metrics.gap.over=geni", "metrics.gap.over: 'geni'"),
    ],
)
def test_unknown_names_are_refused_before_the_run(scenario, override, cause):
    with pytest.raises(ValueError, match=cause):
        plan(stress(scenario, override))
