"""Small seeded runs of the experiments of Ye, Ramesh and Balaga."""

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from torchchan.evaluation.experiment import run_experiment


@pytest.fixture
def run(tmp_path):
    def run(overrides, **studies):
        with initialize_config_module("torchchan.conf", version_base="1.3"):
            config = compose("evaluate", overrides.split())
        OmegaConf.set_struct(config, False)
        config.figures, config.tables = {}, {}
        keys = list(config.claims)
        for name, estimators in studies.items():
            config.studies[name].estimators = estimators
        for key in keys:
            claim = config.claims[key]
            sides = [claim.value, {**claim.value, **claim.get("over", claim.get("minus", {}))}]
            if any(s["estimator"] not in studies.get(s["study"], ()) for s in sides):
                del config.claims[key]
        config.only = list(studies)
        results = run_experiment(config, tmp_path)
        rows = {(row["study"], row["key"], row["snr"]): row for row in results["rows"]}
        return dict(zip(config.claims, results["claims"], strict=True)), rows

    return run


def test_ye_helps_but_only_a_tap_filter_gains_eightfold_and_nothing_in_ber(run):
    claims, _ = run(
        "experiment=ye runs=3 symbols=90 snr=[0,10,20,30]",
        main=["paper", "ye", "ls", "taps", "perfect"],
    )
    verdicts = {key: claims[key]["holds"] for key in ("ahead", "taps", "mse_ls", "limit", "ber")}
    assert verdicts == {"ahead": True, "taps": True, "mse_ls": False, "limit": False, "ber": False}
    assert claims["mse_ls_tuned"]["measured"] == pytest.approx([12.1, 6.0, 5.2, 12.3], rel=0.25)


def test_ramesh_reproduces_table_1(run):
    claims, _ = run("experiment=ramesh draws=250", channels=["drawn"])
    assert [claim["holds"] for claim in claims.values()] == [True] * 4


def test_ramesh_is_far_ahead_of_rls_per_subcarrier_but_not_of_rls_on_taps(run):
    _, rows = run("experiment=ramesh snr=20", main=["ramesh", "cell_rls", "tap_rls"])
    imm, cells, taps = (rows["main", key, 20]["mse"] for key in ("ramesh", "cell_rls", "tap_rls"))
    assert cells - imm > 15
    assert 0 < taps - imm < 4


def test_balaga_meets_the_riccati_equation(run):
    claims, _ = run(
        "experiment=balaga samples=500 studies.signal.set.snr=[10,20]", signal=["kalman"]
    )
    assert claims["riccati"]["holds"]


def test_balaga_has_a_floor_that_the_predictive_receiver_removes(run):
    claims, rows = run(
        "experiment=floor runs=12 symbols=150 snr=[20,40]",
        main=["thesis", "predictive", "perfect"],
    )
    assert claims["thesis"]["holds"]
    assert claims["predictive"]["measured"][0] < 1.3
    assert rows["main", "predictive", 40]["ber"] < 1e-4
