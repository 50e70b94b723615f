import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import torchchan
from torchchan.trackers import learned


def contents(**changes):
    torch.manual_seed(0)
    section = {"_target_": "torchchan.trackers.learned.GRUTracker", "subcarriers": 8, "rank": 2}
    weights = learned.GRUTracker(8, 2).state_dict()
    whole = {"format": 1, "tracker": section, "estimator": {}, "config": {}, "state_dict": weights}
    return whole | changes


def saved(folder, checkpoint):
    torch.save(checkpoint, path := folder / "best.ckpt")
    return path


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickled_code_is_not_run(tmp_path):
    with pytest.raises(ValueError, match="more than weights"):
        torchchan.load(saved(tmp_path, contents(config=Trap(tmp_path / "ran"))))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "target",
    [
        "pathlib.Path",
        "torchchan.reporting.results.write_results",
        "torchchan.trackers.learned.checkpoints.Path",
        "torchchan.trackers.learned.checkpoints.os.getcwd",
        "torchchan.trackers.learned.checkpoints.load",
        "${oc.env:HOME}",
        7,
    ],
)
@pytest.mark.parametrize("nested", [False, True])
def test_only_torchchans_own_parts_are_built(tmp_path, target, nested):
    section = {"_target_": target}
    section = contents()["tracker"] | {"rank": [section]} if nested else section
    with pytest.raises(ValueError, match="is not one of torchchan's"):
        torchchan.load(saved(tmp_path, contents(tracker=section)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 2}, "has format 2"),
        ({"format": None}, "no format version"),
        ({"state_dict": None}, "lacks 'state_dict'"),
        ({"state_dict": {}}, "do not fit"),
        ({"estimator": {"label": "${oc.env:HOME}"}}, "calls a resolver"),
    ],
)
def test_a_wrong_checkpoint_is_refused_by_its_cause(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=cause):
        torchchan.load(saved(tmp_path, contents(**changes)))


def test_damage_is_noticed_even_within_the_weights(tmp_path):
    whole = (path := saved(tmp_path, contents())).read_bytes()
    at = whole.index(contents()["state_dict"]["subspace.start"].numpy().tobytes())
    for damaged in (b"", whole[:-200], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            torchchan.load(path)


def test_a_complex_value_in_yaml_survives_saving_and_loading(tmp_path):
    section = yaml.safe_load(
        "{_target_: torchchan.filters.KalmanFilter, transition: [[1+2j]], process_noise: [[0]]}"
    )
    direct = torchchan.KalmanFilter(torch.tensor([[1 + 2j]]), torch.zeros(1, 1))
    path = saved(tmp_path, contents(tracker=section, state_dict=direct.state_dict()))
    call = torch.ones(3, 1, dtype=torch.cfloat), torch.ones(1, 1), 0.1
    torch.testing.assert_close(torchchan.load(path)(*call).mean, direct(*call).mean)


def test_the_shipped_checkpoint_is_small_and_loads_without_the_training_stack():
    path = Path(learned.__file__).with_name("neural_imm.ckpt")
    assert path.stat().st_size < 2**20
    code = (
        f"import sys, torchchan; torchchan.load({str(path)!r}); "
        "assert not {'lightning', 'hydra', 'matplotlib'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
