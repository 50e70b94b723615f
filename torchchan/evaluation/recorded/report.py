"""``data=FILE``: track a user's recording, and report on it."""

import copy
import inspect
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf
from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from torchchan.configs import build
from torchchan.evaluation.estimators import build_estimator
from torchchan.evaluation.recorded.figures import draw_channel, draw_doppler, draw_noise
from torchchan.evaluation.recorded.remedies import remedy
from torchchan.evaluation.recorded.scores import ERRORS, Scores, hold_row, tracker_row
from torchchan.evaluation.recorded.sentences import sentences
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.recordings import Recording, read, sigmf
from torchchan.recordings.arrays.matlab import write_mat
from torchchan.reporting.results import Row, refuse_overwriting, write_results
from torchchan.reporting.tables import scores_table
from torchchan.trackers import LSTracker

READER_KEYS = ("variable", "known", "axes", "tones", "align", "parts", "decimal")
HEADERLESS_KEYS = ("datatype", "width", "sample_rate")
TIMING_KEYS = ("symbol_period", "prefix_ratio")
# A prediction of 0 everywhere errs by 0 dB.
_NO_BETTER_DB = -0.5
OUTPUTS = (
    "estimate.npy",
    "estimate.mat",
    "channel.png",
    "doppler.png",
    "noise.png",
    "results.csv",
    "results.json",
)


def read_configured(config: DictConfig) -> Recording:
    """Read ``config.data`` with the config's options for it."""
    return read(str(config.data), **_options(config))


def _options(config: DictConfig) -> dict[str, Any]:
    options: dict[str, Any] = {
        key: OmegaConf.to_object(value) if OmegaConf.is_config(value := config.get(key)) else value
        for key in READER_KEYS + HEADERLESS_KEYS + TIMING_KEYS
    }
    is_raw = options["datatype"] is not None or sigmf.recognises(Path(str(config.data)))
    if is_raw and options["width"] is None:
        # The SNR only concerns a simulation, where it may be a list.
        options["link"] = build("link", config.link, snr=0)
    return options


def evaluate_recording(config: DictConfig, output_dir: Path) -> dict[str, Any]:
    """Track ``config.data``, write the estimate, figures and results, and return the results."""
    source, console = Path(str(config.data)).expanduser(), Console(highlight=False, markup=False)
    refuse_overwriting(str(config.data), output_dir, OUTPUTS)
    recording = read_configured(config)
    label, told, tracking = _estimator(config, recording)
    notes = list(recording.notes)
    if recording.align:
        notes.append(
            "Each symbol's gain, phase and timing are estimated, and put back in the estimate."
            if "align" in tracking.options
            else f"{label} cannot follow each symbol's own gain, phase and timing; imm can."
        )
    plain = [note for note in notes if note not in recording.doubts]  # Those were warnings.
    console.print(Text(str(config.data), "bold"), *plain, sep="\n  ", soft_wrap=True)

    with _staged(output_dir) as stage:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("Tracking", total=recording.received.numel())
            try:
                estimate, scores = tracking.run(recording, lambda cells: bar.advance(task, cells))
            except ValueError as error:
                raise ValueError(f"{config.data}: {label} cannot track it: {error}") from error
        rows = [tracker_row(label, told, scores, recording.symbol_period), hold_row(scores)]
        has_truth = any(getattr(recording, x) is not None for x in ("sent", "channel", "hidden"))
        if has_truth and not isinstance(tracking.tracker, LSTracker):
            baseline = Tracking(LSTracker()).run(recording, keep=False)[1]
            rows.append(tracker_row("LS", "", baseline, None))
        rows = [{"data": str(config.data), **row} for row in rows]

        restored = recording.restore(estimate)
        np.save(stage / "estimate.npy", restored)
        if recording.format.startswith(("MATLAB", "Octave")):
            write_mat(stage / "estimate.mat", "estimate", restored)
        draw_channel(stage / "channel.png", source.name, label, recording, estimate, scores)
        draw_doppler(stage / "doppler.png", source.name, recording, estimate, scores)
        if (noise := scores.findings.noise) is not None:
            draw_noise(stage / "noise.png", source.name, scores.findings, noise)
        summary = {"format": recording.format, "shape": restored.shape, "notes": notes}
        findings = scores.findings.details()
        results = write_results(stage, config, rows, recording=summary, findings=findings)
        written = [name for name in OUTPUTS if (stage / name).exists()]
    _print_report(console, rows, scores, recording.align)
    # A channel may fade too fast to predict, and still be read and estimated well.
    errors = [rows[0][key] for key in ERRORS if rows[0][key] is not None]
    if rows[0]["prediction_error"] is not None and min(errors) > _NO_BETTER_DB:
        advice = _remedy(config, recording)
        warnings.warn(f"{label} predicts next to nothing of {config.data}. {advice}", stacklevel=1)
    console.print(f"Wrote {', '.join(written)} to {output_dir}", soft_wrap=True)
    return results


def _remedy(config: DictConfig, recording: Recording) -> str:
    def prediction_error(excerpt: Recording) -> float | None:
        ratio = _estimator(copy.deepcopy(config), excerpt)[2].run(excerpt)[1].ratio(ERRORS[0])
        return 10 * math.log10(ratio) if ratio else None

    options = _options(config)
    return remedy(
        recording,
        options,
        lambda change: read(str(config.data), **options | change),
        prediction_error,
    )


def _estimator(config: DictConfig, recording: Recording) -> tuple[str, str, Tracking]:
    """Build the estimator with those facts of the recording that it has options for."""
    facts = {name: getattr(recording, name) for name in ("tones", "antenna_axes", "align")}
    accepted = inspect.signature(get_object(config.estimator._target_)).parameters
    options = {name: value for name, value in facts.items() if value and name in accepted}
    if "pilot_energy" in accepted and OmegaConf.is_interpolation(config.estimator, "pilot_energy"):
        config.estimator.pilot_energy = float(recording.known.abs().square().nanmean())
    estimator = build_estimator(config, **options)
    given = {"received", "occupied", "known"}
    # A file marks its empty cells as missing, so a tracker can do without a mask of the data.
    mask = inspect.signature(estimator.tracker.forward).parameters.get("data")
    if mask is not None and mask.default is None:
        given.add("data")
    if needs := sorted(set(estimator.inputs.values()) - given):
        raise ValueError(
            f"{estimator.label} takes {', '.join(map(repr, needs))} from a simulation, so it "
            f"cannot track {config.data}; choose estimator=imm"
        )
    smooth = bool(config.estimator.get("smooth", False))
    return estimator.label, estimator.told(), Tracking(estimator.tracker, tuple(options), smooth)


@contextmanager
def _staged(output_dir: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files join ``output_dir`` only once all are whole."""
    try:
        output_dir.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".unfinished-", dir=output_dir) as scratch:
            yield (stage := Path(scratch))
            for path in stage.iterdir():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            try:
                _publish(stage, output_dir)
            except KeyboardInterrupt:
                _publish(stage, output_dir)  # Old and new files must not end up side by side.
                raise
    except OSError as error:
        # NumPy reports a short write with no error number.
        cause = error.strerror or f"the disk may be full ({error})"
        raise OSError(f"cannot write to {output_dir}: {cause}") from error


def _publish(stage: Path, output_dir: Path) -> None:
    for name in OUTPUTS:
        if (stage / name).exists():
            (stage / name).replace(output_dir / name)


def _print_report(console: Console, rows: list[Row], scores: Scores, aligned: bool) -> None:
    console.print(scores_table(rows))
    for line in sentences(rows[0], scores.findings):
        console.print(line, soft_wrap=True)
    remarks = [f"Scored from symbol {scores.first} on"]
    if any(map(scores.is_marked, ERRORS)):
        remarks[0] += ", or on the cells in 'scored' where a score has any"
    remarks[0] += ". A prediction's error includes the noise."
    if aligned:
        remarks.append("Every prediction is first given the offsets that fit its symbol best.")
        if scores.shared_axes < scores.recording.antenna_axes:
            remarks.append("Antennas do not share them here, so each gets its own.")
    console.print(Text(" ".join(remarks), "dim"))
