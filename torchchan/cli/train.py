"""``torchchan-train``: train a tracker on simulated links or on a recording."""

import re
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchchan.cli import jobs
from torchchan.configs import as_tree

# Their trackers need their own links, which are then the default.
_PAPERS = ("ashour", "balaga", "banelli", "ramesh", "ye")


def main() -> None:
    """Run the command line in ``sys.argv``."""
    jobs.run_command("train", job)


@jobs.job
def job(config: DictConfig) -> None:
    """One training, or one job of a sweep."""
    # Imports wait until here so that --help and a mistyped key answer at once.
    from torchchan.training.requeueing import own_run
    from torchchan.training.run import resume, train

    given = [re.split("[=@]", override.lstrip("+~"))[0] for override in jobs.overrides()]
    if config.resume is not None:
        resume(config, given)
        return
    output_dir = jobs.output_dir() if jobs.swept() else Path(str(config.output_dir)).expanduser()
    dated = not jobs.swept() and "${now:" in str(as_tree(config)["output_dir"])
    groups = {key.partition(".")[0] for key in given}
    paper = str(HydraConfig.get().runtime.choices["estimator"]).partition("_")[0]
    if (
        paper in _PAPERS
        and config.data is None
        and not {"experiment", "link", "channel"} & {*given}
    ):
        config = hydra.compose("train", [f"experiment={paper}", *jobs.overrides()])
    # The mix would overwrite a chosen link, and a genie-aided model holds for one link only.
    chosen = groups & {"link", "channel", "snr", "experiment"} or "trainable" in config.estimator
    if chosen and "mix" not in groups:
        config.mix = {"draws": 1, "vary": {}, "scenarios": {}}
    train(config, *own_run(config, output_dir, dated) or (output_dir, None))
