"""Receive ``config.data``, and report its CRCs beside a textbook receiver's."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, ListConfig
from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from torchchan.checks import number, whole
from torchchan.evaluation.captures import figures
from torchchan.evaluation.captures.chosen import Chosen
from torchchan.evaluation.captures.log import CaptureLog
from torchchan.evaluation.captures.receptions import LTEReception, Reception, WiFiReception
from torchchan.recordings import open_samples
from torchchan.recordings.contents import opening
from torchchan.reporting.results import Row, refuse_overwriting, write_results
from torchchan.reporting.tables import crc_table
from torchchan.standards.baseband import Baseband, Source

OUTPUTS = (
    "constellation.png",
    "channel.png",
    "crc.png",
    "estimate.npy",
    "crc.csv",
    "results.csv",
    "results.json",
)
_TEXTBOOK = "Textbook"
# Noise is drawn again until each point of the curve rests on this many CRCs.
_LEAST_TRIALS = 32
_OFFSETS = ("carrier_offset_hz", "clock_offset_ppm")


def evaluate_capture(config: DictConfig, standard: str, output_dir: Path) -> dict[str, Any]:
    """Receive a capture of the ``standard`` ``"lte"`` or ``"wifi"``, and write the results."""
    source, console = Path(str(config.data)).expanduser(), Console(highlight=False, markup=False)
    refuse_overwriting(str(config.data), output_dir, OUTPUTS)
    snrs = _added_snrs(config)
    draws = (
        None if config.noise_draws is None else whole("noise_draws", config.noise_draws, 1, 10**5)
    )
    # A config that was saved without this key still runs.
    share_ports = config.get("share_ports", True)
    for name, flag in (("decisions", config.decisions), ("share_ports", share_ports)):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be true or false, got {flag!r}")
    random = np.random.default_rng(whole("seed", config.seed, 0))
    samples, chosen = _samples(config), Chosen(config, share_ports and standard == "lte")
    labels = chosen.label, _TEXTBOOK

    with CaptureLog(output_dir) as log:
        try:
            baseband = Baseband(samples, config.sample_rate)
            reception: Reception
            if standard == "lte":
                wanted = config.link.cell_id, config.link.resource_blocks
                reception = LTEReception(samples, baseband.rate, chosen, *wanted)
            else:
                reception = WiFiReception(samples, baseband.rate, chosen, config.decisions)
            with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
                task = bar.add_task("Receiving", total=baseband.duration)
                for outcome in reception.as_recorded():
                    log.add(outcome)
                    bar.update(task, completed=outcome.time)
                counts = {None: (log.passed, log.total)}
                if snrs and log.total:
                    draws = draws or math.ceil(_LEAST_TRIALS / log.total)
                    counts |= _with_noise(reception, snrs, draws, random, bar)
        except ValueError as error:
            raise ValueError(f"{config.data}: {error}") from error

        offsets = {key: [details[key] for details in log.details] for key in _OFFSETS}
        shared = reception.identity | {
            key: float(np.median(values)) if values else None for key, values in offsets.items()
        }
        rows: list[Row] = [
            {"data": str(config.data), "estimator": label, "told": told, "added_snr": snr}
            | {"crc_ok": int(good), "crc_total": total, **shared}
            for snr, (passed, total) in counts.items()
            for label, told, good in zip(labels, (chosen.told, ""), passed, strict=True)
        ]
        written = ["results.csv", "results.json"]
        if log.total:
            written = [name for name in OUTPUTS if snrs or name != "crc.png"]
            _write_figures(output_dir, source.name, reception.unit, log, rows)
            log.save()
    summary = {"standard": standard, "sample_rate": baseband.rate, "duration": baseband.duration}
    results = write_results(output_dir, config, rows, capture=summary | reception.findings())

    notes = [f"{1e3 * baseband.duration:,.5g} ms at {baseband.rate / 1e6:.6g} MS/s."]
    if getattr(samples, "channels", 1) > 1:
        notes.append("Only its first channel is received.")
    notes += reception.sentences() + _offset_sentences(offsets, standard == "wifi")
    console.print(Text(str(config.data), "bold"), *notes, sep="\n  ", soft_wrap=True)
    console.print(crc_table(rows))
    remark = f"Counts are of {reception.unit}. The textbook receiver uses {reception.textbook}."
    given = f" {chosen.label} is given: {chosen.told}." if chosen.told else ""
    console.print(Text(remark + given, "dim"))
    console.print(f"Wrote {', '.join(written)} to {output_dir}", soft_wrap=True)
    return results


def _samples(config: DictConfig) -> Source:
    if config.datatype is not None or Path(str(config.data)).suffix.lower() != ".npy":
        return open_samples(str(config.data), config.datatype, config.sample_rate)
    with opening(str(config.data), size_limit=None) as path:
        samples = np.load(path, mmap_mode="r")
        if samples.dtype.kind != "c" or samples.squeeze().ndim != 1:
            raise ValueError(
                f"raw IQ is one row of complex samples, but this is {samples.dtype} "
                f"{list(samples.shape)}; to track a grid, leave out link="
            )
        return samples.squeeze()


def _added_snrs(config: DictConfig) -> list[float]:
    given = config.added_snr
    values = given if isinstance(given, ListConfig) else [] if given is None else [given]
    return sorted({number("added_snr", value, -100, 300) for value in values})


def _with_noise(
    reception: Reception, snrs: list[float], draws: int, random: np.random.Generator, bar: Progress
) -> dict[Any, tuple[np.ndarray, int]]:
    """For each SNR, both receivers' good CRCs and the number of trials."""
    tallies, task = np.zeros((len(snrs), 3), int), bar.add_task("Adding noise", total=1)
    for trial in reception.with_noise(snrs * draws, random):
        tallies[trial.point % len(snrs)] += trial.chosen_ok, trial.textbook_ok, 1
        bar.update(task, completed=trial.done)
    return {snr: (tally[:2], int(tally[2])) for snr, tally in zip(snrs, tallies, strict=True)}


def _write_figures(folder: Path, name: str, unit: str, log: CaptureLog, rows: list[Row]) -> None:
    labels = [row["estimator"] for row in rows[:2]]
    figures.draw_constellations(folder / "constellation.png", name, labels, log)
    figures.draw_channels(folder / "channel.png", name, labels[0], unit, log)
    if rows[2:]:
        figures.draw_curve(folder / "crc.png", name, unit, rows[2:])


def _offset_sentences(offsets: dict[str, list[float]], several_senders: bool) -> list[str]:
    carrier, clock = (np.array(offsets[key]) for key in _OFFSETS)
    if not len(carrier):
        return []
    text = f"Carrier offset {np.median(carrier) / 1e3:+.2f} kHz, "
    text += f"clock offset {np.median(clock):+.1f} ppm"
    if several_senders and len(carrier) > 1:
        low, high = carrier.min() / 1e3, carrier.max() / 1e3
        text += f", as medians; the packets' carriers span {low:+.1f} to {high:+.1f} kHz"
    return [text + "."]
