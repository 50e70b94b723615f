import re
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from torchchan.evaluation import experiment
from torchchan.evaluation.estimators import build_estimator
from torchchan.evaluation.experiment import run_experiment
from torchchan.evaluation.montecarlo import run_point
from torchchan.evaluation.studies import plan

SMALL = ["estimator=kalman", "symbols=16", "runs=4", "snr=[10,20]"]


def configure(*overrides):
    with initialize_config_module("torchchan.conf", version_base="1.3"):
        config = compose("evaluate", [*SMALL, *overrides])
    config.figures = {}
    return config


def rows(*overrides):
    point = plan(configure(*overrides))[-1]
    return {row["key"]: row for row in run_point(point, lambda runs: None)["rows"]}


@pytest.mark.parametrize(
    "overrides",
    [
        "link=block channel=rician estimator=rls",
        "link=scattered channel=exponential estimator=hinf",
        "link=slot channel=tdl channel.speed=5",
        "link=comb channel=awgn estimator=lms link.constellation=256qam",
        "estimator=imm link.guard=[4,3] estimator.constellation=qpsk",
        "link.domain=time link.ici_reach=2 link.dc_null=true",
        "link.antennas=4 link.streams=4 link.pilots.spacing=2",
        "link=cover",
    ],
)
def test_links_channels_and_estimators_combine(overrides):
    result = rows(*overrides.split())
    assert result["chosen"]["nmse"] < -5
    assert result["perfect"]["ber"] <= result["ls"]["ber"] < 0.3


def test_imm_fits_a_cover_code_jointly_and_the_genie_refuses_it():
    result = rows("link=cover", "estimator=imm", "runs=1", "channel=tdl")
    assert result["bound"]["nmse"] - 2 < result["chosen"]["nmse"] < result["lmmse"]["nmse"] - 5
    with pytest.raises(ValueError, match="no model of streams that share cells"):
        rows("link=cover", "estimator=genie")


def test_the_loop_tells_a_deciding_tracker_which_cells_carry_data():
    link = "link.pilots.preamble=1", "link.pilots.spacing=16", "link.pilots.isolation=4"
    channel = "channel=exponential", "channel.doppler=0.001"
    assert rows("estimator=ramesh", *link, *channel)["chosen"]["nmse"] < -25


def test_a_link_with_no_data_has_no_bit_error_rate():
    assert rows("link=full")["chosen"]["ber"] is None


def test_one_seed_gives_one_result_whatever_else_runs():
    first = rows()
    assert rows("snr=20", "estimator=lms")["ls"] == first["ls"]
    assert rows("seed=1")["ls"]["nmse"] != first["ls"]["nmse"]


def test_all_estimators_see_the_same_draws_and_a_repeat_runs_once():
    result = rows("estimator=lms", "estimator.step=1")
    assert result["chosen"]["ber"] == result["ls"]["ber"]
    assert "ls" not in rows("estimator=ls")


def test_all_that_an_estimator_is_given_is_marked():
    told = {key: row["told"] for key, row in rows().items()}
    assert told["ls"] == ""
    assert told["chosen"] == "largest Doppler, delay profile, noise"
    assert told["perfect"] == "true channel"
    assert rows("+estimators.ls.inputs.known=sent")["ls"]["told"] == "sent symbols"
    indirect = [
        "+speed=0.1",
        "channel.doppler=${speed}",
        "estimator=lms",
        "estimator.step=${speed}",
    ]
    assert rows(*indirect)["chosen"]["told"] == "speed"


@pytest.mark.parametrize(
    "step",
    [
        "${truth[doppler]}",
        "${oc.select:truth.doppler,0.5}",
        "${..truth.doppler}",
        "${truth.${fact}}",
    ],
)
def test_no_form_of_interpolation_hides_the_truth(step):
    assert rows("+fact=doppler", "estimator=lms", f"estimator.step='{step}'")["chosen"]["told"] == (
        "largest Doppler"
    )


def test_a_genie_aided_estimator_says_what_it_lacks_outside_a_simulation():
    with pytest.raises(ValueError, match=r"set estimator\.doppler, estimator\.delays"):
        build_estimator(configure())


def test_points_stop_at_enough_errors_or_a_narrow_interval():
    many = ["estimator=ls", "runs=1000", "batch=4", "snr=10"]
    result = rows(*many, "stop.errors=1000")
    runs, bits = result["perfect"]["runs"], 14 * 48 * 2
    assert 4 < runs < 40
    assert result["perfect"]["ber"] * runs * bits >= 1000
    assert rows(*many, f"runs={runs - 4}")["perfect"]["ber"] * (runs - 4) * bits < 1000
    row = rows(*many, "stop.width=1.5")["chosen"]
    assert 4 < row["runs"] < 200
    assert row["nmse_early_high"] - row["nmse_early_low"] <= 1.5


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    whole = run_experiment(configure(), tmp_path / "whole")
    started = []

    def interrupt_once(point, advance):
        started.append(point.axes["snr"])
        if len(started) == 2:
            raise KeyboardInterrupt
        return run_point(point, advance)

    monkeypatch.setattr(experiment, "run_point", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        run_experiment(configure(), tmp_path / "cut")
    assert not (tmp_path / "cut" / "results.json").exists()
    assert run_experiment(configure(), tmp_path / "cut") == whole
    assert started == [10, 20, 20]
    assert {file.name for file in (tmp_path / "cut").iterdir()} == {"results.json", "results.csv"}


def test_the_experiment_in_the_manual_runs(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/reference/experiments.md").read_text("utf-8")
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(
        re.findall(r"(?s)```yaml\n(.*?)```", manual)[0], encoding="utf-8"
    )
    with initialize_config_module("torchchan.conf", version_base="1.3"):
        overrides = [f"hydra.searchpath=[{tmp_path}]", "experiment=mine", "runs=4"]
        results = run_experiment(compose("evaluate", overrides), tmp_path)
    assert [claim["holds"] for claim in results["claims"]] == [True, True, False]
    assert {row["step"] for row in results["rows"] if row["study"] == "steps"} == {0.1, 0.3, 0.6, 1}
    assert (tmp_path / "overview.png").stat().st_size > 10_000


def error_of_the_first_cell(trial, scale):
    return scale * (trial.estimate.channel - trial.frame.channel)[..., 0].abs().square()


def test_a_function_can_be_a_signal():
    config = configure("estimator=ls", "runs=200", "symbols=8", "studies.main.estimators=[ls]")
    OmegaConf.set_struct(config, False)
    config.metrics.nmse = {
        "signal": {"_target_": f"{__name__}.error_of_the_first_cell", "scale": 2}
    }
    (row,) = run_point(plan(config)[0], lambda runs: None)["rows"]
    assert row["nmse"] == pytest.approx(0.2, rel=0.1)
