"""What a release has made public or stored must go on working. Never edit the stored files."""

import math
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torchchan.evaluation.results import read_results

import torchchan
from tests.promises.surface import recorded, surface

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def test_no_public_name_argument_or_config_key_is_gone():
    pytest.importorskip("sionna")
    assert not sorted(recorded() - surface())


def test_all_that_is_public_is_on_record():
    pytest.importorskip("sionna")
    assert not sorted(surface() - recorded()), "run python tests/promises/surface.py"


def accuracy_db(channel, stored):
    """The residual on all cells. The stored calls have no truth, but their data are QPSK."""
    received, old = stored["received"], stored["channel"]
    equalised = received / old
    decided = torch.complex(equalised.real.sign(), equalised.imag.sign()) / math.sqrt(2)
    sent = torch.where(stored["known"] != 0, stored["known"], decided)
    return 10 * (received - channel * sent).abs().square().mean().log10().item()


@pytest.mark.parametrize("name", [f"state_{version}.pt" for version in range(1, 6)])
def test_a_stored_state_goes_on_as_accurately(name):
    stored = torch.load(HERE / name, weights_only=True)
    tracker, call = torchchan.IMMTracker(), (stored["received"], stored["known"])
    out = tracker(*call, stored["state"])
    assert accuracy_db(out.channel, stored) < accuracy_db(stored["channel"], stored) + 1
    assert accuracy_db(out.channel, stored) < accuracy_db(tracker(*call).channel, stored)
    assert out.state["time"] == stored["state"]["time"] + len(stored["known"])
    ahead = tracker.predict(stored["state"], 1).channel
    torch.testing.assert_close(ahead, out.prediction[:, :1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", [f"hybrid_states_{version}.pt" for version in (1, 2, 3)])
def test_the_hybrids_stored_states_go_on_as_accurately(name):
    """One has a running filter, and the other a carrier that format 1 cut into bands."""
    tracker = torchchan.HybridTracker().requires_grad_(False)
    for stored in torch.load(HERE / name, weights_only=True):
        out = tracker(stored["received"], stored["known"], stored["state"])
        assert accuracy_db(out.channel, stored) < accuracy_db(stored["channel"], stored) + 1
        assert tracker.predict(out.state, 1).channel.isfinite().all()


def test_a_stored_checkpoint_of_format_1_is_as_accurate():
    stored = torch.load(HERE / "checkpoint_1_call.pt", weights_only=True)
    out = torchchan.load(HERE / "checkpoint_1.ckpt")(stored["received"], stored["known"])
    assert accuracy_db(out.channel, stored) < accuracy_db(stored["channel"], stored) + 1


def test_stored_results_of_format_1_open():
    results = read_results(HERE / "results_1.json")
    assert {"seed", "versions", "config"} <= results.keys()
    assert [row["estimator"] for row in results["rows"]][:2] == ["IMM", "LS"]


def test_the_readme_example_runs_and_loads_no_heavy_library():
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S
    )
    heavy = "import sys; print({'lightning', 'hydra', 'matplotlib'} & set(sys.modules))"
    command = [sys.executable, "-c", f"{example}\n{heavy}"]
    printed = subprocess.run(
        command, capture_output=True, check=True, cwd=ROOT, encoding="utf-8"
    ).stdout
    error, doppler = map(float, re.findall(r"-?\d+\.\d+", printed))
    assert error < -18
    assert 0.015 < doppler < 0.027
    assert printed.endswith("set()\n")


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
