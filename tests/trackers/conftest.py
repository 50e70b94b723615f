import pytest
from hydra import compose, initialize_config_module

from torchchan.evaluation.montecarlo import run_point
from torchchan.evaluation.studies import plan


@pytest.fixture
def study():
    """Run some estimators at the first point of a study that has ``axes``; give their rows."""

    def run(experiment, name, estimators, *overrides, **axes):
        with initialize_config_module("torchchan.conf", version_base="1.3"):
            config = compose("evaluate", [f"experiment={experiment}", f"only={name}", *overrides])
        point = next(point for point in plan(config) if axes.items() <= point.axes.items())
        point.estimators[:] = estimators
        return {row["key"]: row for row in run_point(point, lambda runs: None)["rows"]}

    return run
