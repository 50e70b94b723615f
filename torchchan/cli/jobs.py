"""What both commands do around a job, whether it runs alone or in a sweep."""

import functools
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchchan.cli.arguments import INPUTS, as_typed
from torchchan.cli.console import spell_out_symbols
from torchchan.cli.errors import PastHydra, SweepError, explain, short_errors
from torchchan.configs import literal
from torchchan.reporting.results import FAILURE

Job = Callable[[DictConfig], None]

_MOST_LISTED = 10


def run_command(command: str, task: Job) -> None:
    """Run ``task`` on the config named ``command``, with the overrides in ``sys.argv``."""
    spell_out_symbols()
    with short_errors(command):
        sys.argv[1:] = as_typed(command, sys.argv[1:])
        hydra.main("pkg://torchchan.conf", command, version_base="1.3")(task)()


def job(task: Job) -> Job:
    """Hand a single run's error straight to ``short_errors``. A sweep has other jobs to finish."""

    @functools.wraps(task)
    def guarded(config: DictConfig) -> None:
        # A launcher's worker has not come through ``run_command``.
        spell_out_symbols()
        settings, failure = HydraConfig.get(), output_dir() / FAILURE
        if swept():
            failure.unlink(missing_ok=True)
        try:
            _anchor_paths(config)
            task(config)
        except Exception as error:
            if not swept():
                raise PastHydra(error) from error
            failure.write_text(explain(error) + "\n", encoding="utf-8")
            print(f"job {settings.job.num} failed: {explain(error)}", file=sys.stderr)
            # A config of the user's own may have no summary, and must still fail.
            if "summary" not in settings.callbacks:
                raise

    return guarded


def swept() -> bool:
    """Whether this job is part of a sweep."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def output_dir() -> Path:
    """The folder that Hydra has made for this job."""
    return Path(_as_stored("runtime")["output_dir"])


def overrides() -> list[str]:
    """This job's own part of the command line."""
    return _as_stored("overrides")["task"]


def _as_stored(section: str) -> Any:
    """Hydra stores finished text in its config, which plain access would interpolate again."""
    return OmegaConf.to_container(HydraConfig.get()[section])  # type: ignore[index]


def _anchor_paths(config: DictConfig) -> None:
    """Under ``hydra.job.chdir``, a relative path still starts where the command was given."""
    start = Path(_as_stored("runtime")["cwd"])
    for key in (*INPUTS, "output_dir") if HydraConfig.get().job.chdir else ():
        if config.get(key):
            config[key] = literal(str(start / Path(str(config[key])).expanduser()))


class SweepSummary(Callback):
    """Ends a sweep in which jobs failed with a list of them, and a non-zero exit."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir).absolute()
        self.earlier = self._failures()

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        failed = [path for path, _ in self._failures() - self.earlier]
        if not failed:
            return
        settings = self._settings()
        lines = [f"{len(failed)} of {max(len(settings), len(failed))} jobs failed"]
        for path in sorted(failed, key=lambda path: (len(str(path)), path))[:_MOST_LISTED]:
            name = path.parent.relative_to(self.folder).as_posix()
            reason = path.read_text(encoding="utf-8", errors="replace").partition("\n")[0]
            lines.append(f"  job {name}{settings.get(name, '')}: {reason}")
        lines.append(f"Each reason is in {self.folder / 'JOB' / FAILURE}.")
        if "merge" in config and len(failed) < len(settings):
            lines[-1] += f" merge={self.folder} joins the other jobs."
        # Hydra turns any Exception of a callback into a warning.
        raise PastHydra(SweepError("\n".join(lines)))

    def _failures(self) -> set[tuple[Path, int]]:
        """The jobs may have run on other machines, so only their files tell."""
        return {(path, path.stat().st_mtime_ns) for path in self.folder.glob(f"*/**/{FAILURE}")}

    def _settings(self) -> dict[str, str]:
        """For each job's folder, the overrides that set it apart."""
        from torchchan.evaluation.sweeps import sweep_jobs
        from torchchan.reporting.selection import varying

        with suppress(Exception):
            keys = varying(jobs := sweep_jobs(self.folder), jobs[0])
            texts = (" ".join(f"{key}={each[key]}" for key in keys) for each in jobs)
            return {str(number): text and f" ({text})" for number, text in enumerate(texts)}
        return {}
