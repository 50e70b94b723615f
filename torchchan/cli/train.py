"""``torchchan-train``: train a tracker on simulated links or on a recording."""

import re
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchchan.cli.arguments import with_path_quoted
from torchchan.cli.errors import short_errors, without_preamble

# Their trackers need their own links, which are then the default.
_PAPERS = ("ashour", "balaga", "banelli", "ramesh", "ye")


def main() -> None:
    """Run the command line in ``sys.argv``."""
    with short_errors("train"):
        sys.argv[1:] = map(with_path_quoted, sys.argv[1:])
        hydra.main("pkg://torchchan.conf", "train", version_base="1.3")(job)()


@without_preamble
def job(config: DictConfig) -> None:
    """One training, or one job of a sweep."""
    # Imports wait until here so that --help and a mistyped key answer at once.
    from torchchan.training.run import resume, train

    settings = HydraConfig.get()
    given = [re.split("[=@]", override.lstrip("+~"))[0] for override in settings.overrides.task]
    if config.resume is not None:
        resume(config, given)
        return
    swept = settings.mode == RunMode.MULTIRUN
    output_dir = Path(settings.runtime.output_dir if swept else str(config.output_dir))
    groups = {key.partition(".")[0] for key in given}
    paper = str(settings.runtime.choices["estimator"]).partition("_")[0]
    if (
        paper in _PAPERS
        and config.data is None
        and not {"experiment", "link", "channel"} & {*given}
    ):
        config = hydra.compose("train", [f"experiment={paper}", *settings.overrides.task])
    # The mix would overwrite a chosen link, and a genie-aided model holds for one link only.
    chosen = groups & {"link", "channel", "snr", "experiment"} or "trainable" in config.estimator
    if chosen and "mix" not in groups:
        config.mix = {"draws": 1, "vary": {}, "scenarios": {}}
    train(config, output_dir)
