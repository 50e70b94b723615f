"""The pictures of a tracked recording. Those of the grid show its first antenna or batch item."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.signal import get_window
from torch import Tensor

from torchchan.evaluation.recording_scores import Scores, hold, with_offsets
from torchchan.evaluation.style import COLOURS, INK, figure
from torchchan.recordings import Recording
from torchchan.trackers.interface import pilot_cells

SHOWN_SYMBOLS = 400
SPECTRUM_SYMBOLS = 1024
TRACE_POINTS = 150


def draw_channel(
    path: Path, name: str, label: str, recording: Recording, estimate: Tensor, scores: Scores
) -> None:
    """The raw beside the tracked channel, and the prediction error over the whole recording."""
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
    with figure(path, 11, 7) as canvas:
        canvas.suptitle(f"The raw and the tracked channel of {name}")
        (left, right), (trace, errors) = canvas.subplots(2, 2, height_ratios=(3, 2))
        for axes, values, places, title in (
            (
                left,
                held[:, piloted],
                tones[piloted],
                "Raw"
                if recording.align or counts.min() == len(raw)
                else "Raw, held between pilots",
            ),
            (right, tracked, tones, label),
        ):
            image = axes.pcolormesh(
                _edges(symbols), _edges(places), values.T, vmin=low - 1, vmax=high + 1
            )
            axes.set(title=title, xlabel=f"Symbol (the last {len(raw)})", ylabel="Subcarrier")
            axes.set(ylim=_edges(tones)[[0, -1]])
            axes.locator_params(integer=True, min_n_ticks=1)
            axes.grid(False)
        canvas.colorbar(image, ax=right, label="Gain (dB)")

        busiest = np.flatnonzero(counts >= 0.9 * counts.max())
        column = busiest[len(busiest) // 3]
        trace.plot(symbols, raw[:, column], ".", color="#999999", markersize=4, label="Raw")
        trace.plot(symbols, tracked[:, column], linewidth=1.2, label=label)
        trace.set(title=f"Subcarrier {tones[column]}", xlabel="Symbol", ylabel="Gain (dB)")
        trace.legend()

        for key, text, colour in (
            ("hold", "Hold the last value", COLOURS[1]),
            ("prediction_error", label, COLOURS[0]),
        ):
            if key in scores.sums:
                times, ratio = _trace(scores.sums[key])
                errors.plot(times, _decibels(ratio), color=colour, linewidth=1.2, label=text)
        errors.set(title="One-step prediction error", xlabel="Symbol", ylabel="Error (dB)")
        errors.legend()


def draw_doppler(
    path: Path, name: str, recording: Recording, estimate: Tensor, scores: Scores
) -> None:
    """The tracked channel's power by delay and Doppler, and the Doppler found over time."""
    period = recording.symbol_period
    scale, unit = (1 / period, "Hz") if period else (1.0, "cycles a symbol")
    channel = _end(estimate, SPECTRUM_SYMBOLS).nan_to_num()
    if recording.align:
        channel = _without_offsets(channel, scores.places)
    with figure(path, 11 if "doppler" in scores.sums else 6.5, 4.2) as canvas:
        canvas.suptitle(f"Delay and Doppler of {name}")
        panels = canvas.subplots(1, 1 + ("doppler" in scores.sums), squeeze=False)[0]
        _draw_spectrum(panels[0], channel.numpy(), scores.places.numpy(), scale)
        offsets = ", offsets removed" if recording.align else ""
        panels[0].set(title=f"Last {len(channel)} symbols{offsets}", ylabel=f"Doppler ({unit})")
        if "doppler" in scores.sums:
            times, doppler = _trace(scores.sums["doppler"])
            panels[1].plot(times, doppler * scale, color=INK)
            panels[1].set(title="Largest Doppler shift found", xlabel="Symbol")
            panels[1].set(ylabel=f"Doppler ({unit})", ylim=(0, None))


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
