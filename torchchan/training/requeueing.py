"""A job that Slurm has put back in its queue goes on from its own last checkpoint."""

import os
from contextlib import suppress
from pathlib import Path

from omegaconf import DictConfig

from torchchan.configs import as_tree
from torchchan.trackers.learned.checkpoints import Checkpoint, read_checkpoint


def slurm_job() -> str | None:
    """The number of this Slurm job, which a requeued job keeps."""
    return os.environ.get("SLURM_JOB_ID")


def own_run(config: DictConfig, output_dir: Path, dated: bool) -> tuple[Path, Checkpoint] | None:
    """The folder and checkpoint of this training before its job was requeued, if there are any.

    Args:
        config: That of the training. A script may run several in one job.
        output_dir: Where the training would write.
        dated: Whether that is named for the time, so that the earlier start wrote beside it.
    """
    if os.environ.get("SLURM_RESTART_COUNT", "0") in ("", "0"):
        return None
    wanted = as_tree(config) | {"output_dir": None, "resume": None}
    folders = sorted(output_dir.parent.glob("*"), reverse=True) if dated else [output_dir]
    for folder in folders:
        with suppress(ValueError, OSError):
            earlier = read_checkpoint(folder / "last.ckpt")
            if earlier.get("job") == slurm_job() and earlier["config"] == wanted:
                return folder, earlier
    return None
