"""``torchchan-evaluate``: run an experiment, track a recording, or receive a capture."""

import re
import warnings
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchchan.cli import jobs

_OF_RECORDINGS = ("variable", "known", "axes", "tones", "align", "parts", "decimal", "width")
_OF_TIMING = ("symbol_period", "prefix_ratio")
_OF_SIMULATIONS = ("snr", "symbols", "runs", "batch", "stop", "channel", "experiment")
_OF_SAMPLES = ("datatype", "sample_rate")
_OF_NOISE = ("added_snr", "noise_draws")
# What the receiver of each standard reads, beside the keys of the samples and the noise.
_OF_STANDARDS = {
    "lte": ("link.cell_id", "link.resource_blocks", "share_ports"),
    "wifi": ("decisions",),
}
_HOLD_GRIDS = (".npz", ".pt", ".mat", ".h5", ".hdf5", ".csv")


def main() -> None:
    """Run the command line in ``sys.argv``."""
    jobs.run_command("evaluate", job)


@jobs.job
def job(config: DictConfig) -> None:
    """One run, or one job of a sweep."""
    _evaluate(config, jobs.output_dir())


def _check_keys(config: DictConfig) -> None:
    """A key that the run would pass over must not seem to have had its effect."""
    for key in ("data", "checkpoint", "merge"):
        if config[key] == "":
            raise ValueError(f"{key}= needs a path")
    if config.merge is not None and config.data is not None:
        raise ValueError("give only one of data= and merge=")
    if config.merge is not None:
        return
    if (
        config.checkpoint is None
        and OmegaConf.select(config, "estimator.subcarriers", default=0) is None
        and not config.estimator.get("pretrained")
    ):
        raise ValueError(
            f"{config.estimator.label} has no weights yet: train it, then give checkpoint=best.ckpt"
        )
    given = {override.partition("=")[0] for override in HydraConfig.get().overrides.task}
    if standard := _standard(config):
        _check_capture_keys(given, standard)
        return
    for key in (*_OF_NOISE, "decisions", "share_ports"):
        if key in given and config[key] is not None:
            raise ValueError(f"{key}= needs data=CAPTURE, with link=lte or link=wifi")
    if config.data is not None:
        # Raw IQ samples are the one kind of recording that a link describes.
        raw = ".sigmf" in Path(str(config.data)).name.lower() or config.datatype is not None
        unused = _OF_SIMULATIONS + ("link",) * (not raw)
        for key in sorted(key for key in given if key.partition(".")[0] in unused):
            warnings.warn(f"{key}= describes a simulation, and data= does not use it", stacklevel=1)
        return
    if {"snr", "link.snr"} <= given:
        warnings.warn("link.snr= takes the place of snr=", stacklevel=1)
    for key in _OF_RECORDINGS + _OF_TIMING + _OF_SAMPLES:
        if key in given and config[key] is not None:
            raise ValueError(f"{key}= describes a recording, so it needs data=FILE")
    if "estimator" in given and not _uses_estimator(config):
        message = "this experiment has estimators of its own, and does not use estimator="
        warnings.warn(message, stacklevel=1)


def _standard(config: DictConfig) -> str | None:
    """The standard to receive, if ``data`` is a capture of one."""
    found = re.match(r"torchchan\.standards\.(\w+)\.", str(config.link.get("_target_")))
    if not found or config.data is None or Path(str(config.data)).suffix.lower() in _HOLD_GRIDS:
        return None
    return found[1]


def _check_capture_keys(given: set[str], standard: str) -> None:
    unused = (*_OF_SIMULATIONS, *_OF_RECORDINGS, *_OF_TIMING, "link", "decisions", "share_ports")
    for key in sorted(given - {"link", *_OF_STANDARDS[standard]}):
        if key.lstrip("+").replace("/", ".").partition(".")[0] in unused:
            hint = "; added_snr= adds noise to one" if key.endswith("snr") else ""
            warnings.warn(f"a capture with link={standard} does not use {key}={hint}", stacklevel=1)
    if "estimator.constellation" in given:
        source = "each packet's SIGNAL tells it" if standard == "wifi" else "no traffic is decided"
        warnings.warn(f"estimator.constellation= is not used: {source}", stacklevel=1)
    if "noise_draws" in given and "added_snr" not in given:
        warnings.warn("noise_draws= has no effect without added_snr=", stacklevel=1)


def _uses_estimator(config: DictConfig) -> bool:
    return re.search(r"\$\{estimator[.}]", str(OmegaConf.to_container(config))) is not None


def _evaluate(config: DictConfig, output_dir: Path) -> None:
    _check_keys(config)
    earlier = _products(output_dir)
    _run(config, output_dir)
    if stale := sorted(name for name, _ in earlier & _products(output_dir)):
        warnings.warn(f"{output_dir} also holds an earlier run's {', '.join(stale)}", stacklevel=1)


def _products(folder: Path) -> set[tuple[str, int]]:
    """The figures and estimates beside a results file, each with the time it was written."""
    paths = [*folder.glob("*.png"), *folder.glob("estimate.*"), *folder.glob("crc.csv")]
    return {(x.name, x.stat().st_mtime_ns) for x in paths if (folder / "results.json").exists()}


def _run(config: DictConfig, output_dir: Path) -> None:
    # Imports wait until here so that --help and a mistyped key answer at once.
    if config.checkpoint is not None:
        from torchchan.evaluation.estimators import adopt_checkpoint
        from torchchan.evaluation.trained import add_trained

        target = adopt_checkpoint(config)
        if config.data is None and config.merge is None and not _uses_estimator(config):
            add_trained(config, target)
    if config.merge is not None:
        from torchchan.evaluation.sweeps import merge_sweep

        merge_sweep(Path(str(config.merge)), output_dir)
    elif standard := _standard(config):
        from torchchan.evaluation.captures.report import evaluate_capture

        evaluate_capture(config, standard, output_dir)
    elif config.data is not None:
        from torchchan.evaluation.recorded.report import evaluate_recording

        evaluate_recording(config, output_dir)
    else:
        from torchchan.evaluation.experiment import run_experiment

        try:
            run_experiment(config, output_dir)
        except KeyboardInterrupt:
            again = f"to resume, run the same command with output_dir={config.output_dir}"
            raise KeyboardInterrupt(again) from None
