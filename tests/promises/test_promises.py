"""What a release has made public or stored must go on working. Never edit the stored files."""

import re
import subprocess
import sys
from pathlib import Path

import torch
from torchchan.evaluation.results import read_results

import torchchan
from tests.promises.surface import recorded, surface

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def test_no_public_name_argument_or_config_key_is_gone():
    assert not sorted(recorded() - surface())


def test_all_that_is_public_is_on_record():
    assert not sorted(surface() - recorded()), "run python tests/promises/surface.py"


def test_a_stored_state_of_format_1_goes_on():
    stored = torch.load(HERE / "state_1.pt", weights_only=True)
    out = torchchan.IMMTracker()(stored["received"], stored["known"], stored["state"])
    torch.testing.assert_close(out.channel, stored["channel"], rtol=1e-4, atol=1e-4)


def test_a_stored_checkpoint_of_format_1_gives_its_estimate():
    stored = torch.load(HERE / "checkpoint_1_call.pt", weights_only=True)
    out = torchchan.load(HERE / "checkpoint_1.ckpt")(stored["received"], stored["known"])
    torch.testing.assert_close(out.channel, stored["channel"], rtol=1e-3, atol=1e-3)


def test_stored_results_of_format_1_open():
    results = read_results(HERE / "results_1.json")
    assert {"seed", "versions", "config"} <= results.keys()
    assert [row["estimator"] for row in results["rows"]][:2] == ["IMM", "LS"]


def test_the_readme_example_runs_and_loads_no_heavy_library():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    heavy = "import sys; print({'lightning', 'hydra', 'matplotlib'} & set(sys.modules))"
    command = [sys.executable, "-c", f"{example}\n{heavy}"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    error, doppler = map(float, re.findall(r"-?\d+\.\d+", printed))
    assert error < -18
    assert 0.015 < doppler < 0.027
    assert printed.endswith("set()\n")


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
