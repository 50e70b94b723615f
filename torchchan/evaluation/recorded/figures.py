"""The pictures of a tracked recording. Those of the channel show the first antenna or item."""

import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from scipy.signal import get_window
from torch import Tensor

from torchchan.evaluation.recorded.findings import FLOOR_QUANTILE, Findings, NoiseMap
from torchchan.evaluation.recorded.scores import Scores, hold, with_offsets
from torchchan.recordings import Recording
from torchchan.reporting import style
from torchchan.reporting.curves import colour
from torchchan.reporting.style import COLOURS, GREY, INK, figure
from torchchan.trackers.interface import pilot_cells

SHOWN_SYMBOLS = 400
SPECTRUM_SYMBOLS = 1024
TRACE_POINTS = 150
NOISE_ROWS = 400
LEAST_NOISE_SPAN_DB = 12


def draw_channel(
    path: Path, name: str, label: str, recording: Recording, estimate: Tensor, scores: Scores
) -> None:
    """The raw, the tracked and any true channel, and the whole recording's prediction error."""
    cells, weight = pilot_cells(
        *(_end(grid, SHOWN_SYMBOLS) for grid in (recording.received, recording.known))
    )
    raw = _decibels(torch.where(weight > 0, cells, torch.nan).abs().square())
    before, last = hold(cells, weight > 0, torch.full_like(cells[:1], torch.nan))
    held = _decibels(torch.cat([before[1:], last]).abs().square())
    counts = np.isfinite(raw).sum(0)
    piloted = counts >= 0.1 * counts.max()
    tracked = _decibels(_end(estimate, SHOWN_SYMBOLS).abs().square())
    if recording.align:
        lost = np.isnan(raw).all(1)  # Such a symbol has no gain of its own to show.
        held[lost] = tracked[lost] = np.nan
    symbols = np.arange(scores.symbols - len(raw), scores.symbols)
    tones = np.array(recording.tones or range(raw.shape[1]))
    finite = tracked[np.isfinite(tracked)]
    low, high = np.quantile(finite, [0.005, 0.999]) if finite.size else (0, 1)
    unheld = recording.align or counts.min() == len(raw)
    grids = [
        ("Raw" if unheld else "Raw, held between pilots", held[:, piloted], tones[piloted]),
        (label, tracked, tones),
    ]
    truth = None
    if recording.channel is not None:
        truth = _decibels(_end(recording.channel, SHOWN_SYMBOLS).abs().square())
        grids.append(("True channel", truth, tones))
    cut = len(raw) < scores.symbols
    span = f"Symbol (the last {len(raw)} of {scores.symbols})" if cut else "Symbol"
    with figure(path, 11, 7.4) as canvas:
        title = f"The raw and the tracked channel of {name}"
        style.headline(canvas, title, _shown(recording, "The gains are", "the error"))
        halves = canvas.add_gridspec(2, 1, height_ratios=(3, 2))
        pictures = halves[0].subgridspec(1, len(grids)).subplots(sharey=True, squeeze=False)[0]
        gains = Normalize(low - 1, high + 1)
        for axes, (title, values, places) in zip(pictures, grids, strict=True):
            image = axes.pcolormesh(_edges(symbols), _edges(places), values.T, norm=gains)
            axes.set(title=title, xlabel=span, ylim=_edges(tones)[[0, -1]])
            axes.locator_params(integer=True, min_n_ticks=1, nbins=6)
            axes.grid(False)
        pictures[0].set_ylabel("Subcarrier")
        canvas.colorbar(image, ax=pictures[-1], label="Gain (dB)")

        trace, errors = halves[1].subgridspec(1, 2).subplots(squeeze=False)[0]
        busiest = np.flatnonzero(counts >= 0.9 * counts.max())
        column = busiest[len(busiest) // 3]
        trace.plot(symbols, raw[:, column], ".", color=GREY, markersize=4, label="Raw")
        trace.plot(symbols, tracked[:, column], color=colour(label), linewidth=1.2, label=label)
        if truth is not None:
            trace.plot(symbols, truth[:, column], "--", color=INK, lw=1.2, label="True channel")
        trace.set(title=f"Subcarrier {tones[column]}", xlabel=span, ylabel="Gain (dB)")

        _draw_errors(errors, label, scores)
        if cut:
            shown = "Symbols in the other panels"
            errors.axvspan(symbols[0], symbols[-1], color="#F0F0F0", zorder=0, label=shown)
            errors.set_xlabel(f"Symbol (all {scores.symbols})")
        style.legend_below(canvas, _entries(trace) | _entries(errors), numpoints=3)


def draw_doppler(
    path: Path, name: str, recording: Recording, estimate: Tensor, scores: Scores
) -> None:
    """The tracked channel's power by delay and Doppler, and the Doppler found over time."""
    period, found = recording.symbol_period, "doppler" in scores.sums
    scale, unit = (1 / period, "Hz") if period else (1.0, "cycles per symbol")
    channel = _end(estimate, SPECTRUM_SYMBOLS).nan_to_num()
    if recording.align:
        channel = _without_offsets(channel, scores.places)
    with figure(path, 11 if found else 6.5, 4.8) as canvas:
        note = _shown(recording, "The power is", "the Doppler found" if found else "")
        style.headline(canvas, f"Delay and Doppler of {name}", note)
        panels = canvas.subplots(1, 1 + found, squeeze=False, gridspec_kw={"wspace": 0.1})[0]
        _draw_spectrum(panels[0], channel.numpy(), scores.places.numpy(), scale)
        offsets = ", offsets removed" if recording.align else ""
        panels[0].set(title=f"Last {len(channel)} symbols{offsets}", ylabel=f"Doppler ({unit})")
        if found:
            _draw_found(panels[1], scores, scale, unit)
            if entries := _entries(panels[1]):
                style.legend_below(canvas, entries)


def draw_noise(path: Path, name: str, findings: Findings, noise: NoiseMap) -> None:
    """The noise level over time and frequency, with the interfered tones and the jumps marked."""
    levels, tones = noise.levels()[:, noise.observed].numpy(), noise.tones[noise.observed].numpy()
    floor = np.median(np.nanquantile(levels[np.isfinite(levels).any(1)], FLOOR_QUANTILE, 1))
    # A spur must not fall between two rows of pixels, so a row shows its strongest tone.
    rows = np.arange(0, len(tones), -(-len(tones) // NOISE_ROWS))
    level = _decibels(np.fmax.reduceat(levels, rows, 1) / floor)
    mean = _decibels(noise.excess()[noise.observed])
    times = np.minimum(np.arange(len(level) + 1) * noise.step, findings.symbols) - 0.5
    # On a scale that shrank to fit, a clean recording's ripple would look like interference.
    top = max(LEAST_NOISE_SPAN_DB, np.nanquantile(level, 0.999))
    scale = Normalize(min(-3, np.nanquantile(level, 0.01)), top)
    items = findings.recording.received.shape[:-2].numel()
    note = f"Interference included. 0 dB is the usual floor, a variance of {floor:.3g}."
    if items > 1:
        note += f" The level is the mean over all {items} antennas or batch items."

    with figure(path, 11, 5.6) as canvas:
        style.headline(canvas, f"The noise level found in {name}", note)
        picture, side = canvas.subplots(1, 2, sharey=True, width_ratios=(4, 1))
        image = picture.pcolormesh(times, _edges(tones)[[*rows, -1]], level.T, norm=scale)
        canvas.colorbar(image, ax=picture, label="Noise level (dB)", pad=0.015)
        picture.set(xlabel="Symbol", ylabel="Subcarrier", ylim=_edges(tones)[[0, -1]])
        picture.locator_params(integer=True, min_n_ticks=1)
        picture.grid(False)

        side.stairs(mean, _edges(tones), orientation="horizontal", baseline=None, color=INK)
        side.set(
            title=f"Mean from symbol {findings.first}", xlabel="Over each symbol's\nfloor (dB)"
        )
        side.set_xlim(-3, np.nanmax([LEAST_NOISE_SPAN_DB, *(mean + 2)]))
        for band in noise.bands():
            ends = band.first - 0.5, band.last + 0.5
            side.axhspan(*ends, color=COLOURS[0], alpha=0.25, lw=1, label="Interfered tones")
        if jumps := findings.jumps():
            picture.plot(
                jumps,
                np.full(len(jumps), 1.02),
                "v" if len(jumps) <= TRACE_POINTS / 2 else "|",
                color=COLOURS[1],
                transform=picture.get_xaxis_transform(),
                clip_on=False,
                label="Jump of gain, phase or timing",
            )
            picture.set_xlim(times[0], times[-1])
        if entries := _entries(picture) | _entries(side):
            style.legend_below(canvas, entries)


def _shown(recording: Recording, single: str, pooled: str) -> str:
    """Which item of the recording is drawn; empty if it has only one."""
    shape = recording.received.shape[:-2]
    split = len(shape) - recording.antenna_axes
    firsts = [
        f"the first of {' × '.join(map(str, sizes))} {noun}"
        for sizes, noun in ((shape[:split], "batch items"), (shape[split:], "antennas"))
        if math.prod(sizes) > 1
    ]
    rest = f"; {pooled} is the mean over all" if pooled else ""
    return f"{single} for {' and '.join(firsts)}{rest}." if firsts else ""


def _entries(axes: Axes) -> dict[str, object]:
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def _draw_errors(axes: Axes, label: str, scores: Scores) -> None:
    for key, text, shade in (
        ("hold", "Hold the last value", GREY),
        ("prediction_error", label, colour(label)),
    ):
        if key in scores.sums:
            times, ratio = _trace(scores.sums[key])
            axes.plot(times, _decibels(ratio), color=shade, linewidth=1.2, label=text)
    axes.set(title="One-step prediction error", xlabel="Symbol", ylabel="Error (dB)")


def _draw_found(axes: Axes, scores: Scores, scale: float, unit: str) -> None:
    """Medians, as the run prints: a few symbols in a fast mode can lift a mean tenfold."""
    axes.set(title="Largest Doppler shift found", xlabel="Symbol", ylabel=f"Doppler ({unit})")
    total, count = scores.sums["doppler"]
    values, step = (total / count * scale).numpy(), -(-scores.symbols // TRACE_POINTS)
    stretches = [
        (start + (len(part) - 1) / 2, *np.nanquantile(part, [0, 0.5, 1]))
        for start in range(0, scores.symbols, step)
        if np.isfinite(part := values[start : start + step]).any()
    ]
    if not stretches:
        return
    times, low, middle, high = np.array(stretches).T
    each = f"Median of each {step} symbols" if step > 1 else "At each symbol"
    axes.plot(times, middle, color=INK, linewidth=1.2, label=each)
    if step > 1:
        axes.fill_between(times, low, high, color=GREY, alpha=0.3, lw=0, label="Their range")
    median = (scores.median("doppler") or 0) * scale
    if math.isfinite(median):
        text = f"Median from symbol {scores.first} on: {median:.3g} {unit}"
        span = [scores.first, scores.symbols - 1]
        axes.plot(span, [median, median], "--", color=COLOURS[0], label=text)
    if 0 < 10 * median < high.max():
        axes.set_yscale("log")
        style.plain_log_ticks(axes.yaxis)
        axes.set_ylim(max(low.min(), median / 100) / 1.5, high.max() * 1.5)
    else:
        axes.set_ylim(0, 1.05 * high.max() or None)


def _draw_spectrum(axes: Axes, channel: np.ndarray, places: np.ndarray, scale: float) -> None:
    symbols, width = len(channel), int(places[-1]) + 1
    # Left empty, the gaps between uneven tones would show as echoes.
    even = np.stack([np.interp(np.arange(width), places, row) for row in channel])
    even *= np.outer(*(get_window("hann", size + 2, False)[1:-1] for size in even.shape))
    size = max(width, min(4 * width, 1024))
    power = np.abs(np.fft.fftshift(np.fft.fft(np.fft.ifft(even, size), 2 * symbols, 0))) ** 2
    level = _decibels(power / (power.max() or 1)).clip(-60)
    dopplers = np.fft.fftshift(np.fft.fftfreq(2 * symbols)) * scale
    delays = np.fft.fftshift(np.fft.fftfreq(size)) * width
    # Tones some steps apart cannot tell longer delays from shorter ones.
    distinct = np.abs(delays) <= width / 2 / np.median(np.diff(places, prepend=-1))
    level, delays = level[:, distinct], delays[distinct]
    rows, columns = (_around(level.max(axis) > -42) for axis in (1, 0))
    image = axes.pcolormesh(
        _edges(delays[columns]), _edges(dopplers[rows]), level[rows, columns], vmin=-50, vmax=0
    )
    axes.figure.colorbar(image, ax=axes, label="Power (dB)")
    axes.set(xlabel="Delay (1 / bandwidth)")
    axes.grid(False)


def _without_offsets(channel: Tensor, places: Tensor) -> Tensor:
    """Fit each symbol to a running mean of those before it."""
    aligned, mean = [], channel[int(channel.abs().sum(-1).gt(0).byte().argmax())][None]
    for symbol in channel.split(1):
        aligned.append(with_offsets(symbol, mean, torch.ones_like(symbol.real), places))
        mixed = 0.9 * mean + 0.1 * aligned[-1]
        mean = mixed * (mean.norm() / mixed.norm()).nan_to_num()
    return torch.cat(aligned)


def _end(grid: Tensor, symbols: int) -> Tensor:
    return grid[(0,) * (grid.ndim - 2)][-symbols:].to(torch.cdouble)


def _trace(sums: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """A ratio of sums ``[2, symbols]`` over a bounded number of stretches, and their middles."""
    step = -(-sums.shape[-1] // TRACE_POINTS)
    starts = np.arange(0, sums.shape[-1], step)
    numerator, denominator = np.add.reduceat(sums.numpy(), starts, -1)
    scored = denominator > 0
    return starts[scored] + (step - 1) / 2, numerator[scored] / denominator[scored]


def _around(strong: np.ndarray) -> slice:
    """The stretch that holds all of ``strong``, with a margin."""
    low, high = np.flatnonzero(strong)[[0, -1]] if strong.any() else (0, len(strong))
    margin = (high - low) // 4 + 8
    return slice(max(low - margin, 0), high + margin + 1)


def _edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return np.r_[centres[0] - half, middles, centres[-1] + half]


def _decibels(power: Tensor | np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.asarray(power))
