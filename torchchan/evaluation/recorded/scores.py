"""How well a recording is tracked, with or without its truth."""

import math

import torch
from torch import Tensor

from torchchan.ofdm.offsets import estimate_offsets
from torchchan.recordings import Recording
from torchchan.reporting.results import Row
from torchchan.trackers.interface import Estimate, pilot_cells

SETTLING_SHARE = 8


class Scores:
    """Sums for each symbol, gathered chunk by chunk.

    Attributes:
        first: The first symbol that counts; those before it are left for settling.
        places: Each subcarrier's place on an even grid, ``[subcarriers]``.
        sums: For each score, its numerator and denominator, ``[2, symbols]``.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.symbols, subcarriers = recording.received.shape[-2:]
        self.first = self.symbols // SETTLING_SHARE
        tones = torch.tensor(recording.tones or range(subcarriers))
        self.places = tones - tones[0]
        self.sums: dict[str, Tensor] = {}
        self._held = self._last_estimate = torch.empty(0)

    def add(
        self, items: slice, span: slice, channel: Tensor, prediction: Tensor | None, smooth: bool
    ) -> None:
        """Score one chunk. The chunks of a slice of ``items`` must come in order."""
        recording = self.recording

        def part(grid: Tensor) -> Tensor:
            # Squares of a file's values may not fit in single precision.
            return grid[items][..., span, :].to(torch.cdouble)

        received, known = part(recording.received), part(recording.known)
        cells, weight = pilot_cells(received, known)
        channel = channel.to(cells)
        if span.start == 0:
            self._held = torch.full_like(cells[..., :1, :], torch.nan)
            self._last_estimate = torch.zeros_like(self._held)
        held, self._held = hold(cells, weight > 0, self._held)
        earlier = torch.cat([self._last_estimate, channel[..., :-1, :]], -2)
        self._last_estimate = channel[..., -1:, :]

        self._sum("power", span, weight * cells.abs().square(), weight > 0)
        forecasts = {"hold": held.nan_to_num()}
        if prediction is not None or not smooth:
            forecasts["prediction_error"] = earlier if prediction is None else prediction.to(cells)
        weight = weight * held.isfinite()
        for name, forecast in forecasts.items():
            if recording.align:
                forecast = with_offsets(
                    forecast, cells, weight, self.places, recording.antenna_axes
                )
            self._compare(name, span, forecast, cells, weight)

        if recording.channel is not None:
            truth = part(recording.channel)
            self._compare("nmse", span, channel, truth, truth.isfinite() & (truth != 0))
        if recording.sent is not None:
            sent = part(recording.sent)
            data = (known == 0) & (sent != 0) & sent.isfinite() & received.isfinite()
            self._compare("data_error", span, channel * sent, received, data)

    def add_findings(self, span: slice, estimate: Estimate) -> None:
        """Note the noise and the Doppler that the tracker found, if it looks for them."""
        for name in ("noise_variance", "doppler"):
            if (values := getattr(estimate, name)) is not None:
                self._sum(name, span, values.nan_to_num()[..., None], values.isfinite()[..., None])

    def _compare(
        self, name: str, span: slice, guess: Tensor, truth: Tensor, weight: Tensor
    ) -> None:
        error, power = (
            torch.where(weight > 0, x, 0).abs().square() for x in (guess - truth, truth)
        )
        self._sum(name, span, weight * error, weight * power)

    def _sum(self, name: str, span: slice, *terms: Tensor) -> None:
        if name not in self.sums:
            self.sums[name] = torch.zeros(2, self.symbols, dtype=torch.double)
        for total, term in zip(self.sums[name], terms, strict=True):
            total[span] += term.sum(-1).reshape(-1, term.shape[-2]).sum(0)

    def ratio(self, name: str) -> float | None:
        """A score over the symbols that count; ``None`` if nothing could be scored."""
        if name not in self.sums:
            return None
        numerator, denominator = self.sums[name][:, self.first :].sum(-1).tolist()
        return numerator / denominator if denominator else None

    def median(self, name: str) -> float | None:
        if name not in self.sums:
            return None
        numerator, denominator = self.sums[name][:, self.first :]
        return (numerator / denominator).nanmedian().item()


def tracker_row(label: str, told: str, scores: Scores, symbol_period: float | None) -> Row:
    noise, doppler = scores.median("noise_variance"), scores.median("doppler")
    power = scores.ratio("power")
    return {
        "estimator": label,
        "told": told,
        **{key: _decibels(scores.ratio(key)) for key in ("prediction_error", "nmse", "data_error")},
        "noise_variance": noise,
        "snr": _decibels(power / noise - 1) if power and noise else None,
        "doppler": doppler,
        "doppler_hz": doppler / symbol_period if doppler is not None and symbol_period else None,
    }


def hold_row(scores: Scores) -> Row:
    error = _decibels(scores.ratio("hold"))
    return {"estimator": "Hold the last value", "told": "", "prediction_error": error}


def _decibels(ratio: float | None) -> float | None:
    return 10 * math.log10(ratio) if ratio is not None and ratio > 0 else None


def hold(cells: Tensor, seen: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    """Each subcarrier's last value before each symbol, and after the last; NaN until it has one."""
    numbers = torch.arange(1, cells.shape[-2] + 1)[:, None]
    latest = torch.cat([before, cells], -2).gather(-2, (numbers * seen).cummax(-2).values)
    return torch.cat([before, latest[..., :-1, :]], -2), latest[..., -1:, :]


def with_offsets(
    channel: Tensor, target: Tensor, weight: Tensor, places: Tensor, antenna_axes: int = 0
) -> Tensor:
    """Give each symbol of ``channel`` the gain, phase and timing that bring it nearest ``target``.

    Args:
        channel: ``[..., symbols, subcarriers]``, as are ``target`` and ``weight``.
        places: Each subcarrier's place on an even grid, ``[subcarriers]``.
        antenna_axes: The axes before the symbols that share their offsets.
    """
    shared = tuple(range(-2 - antenna_axes, -2))
    gain, _, ramp = estimate_offsets(target, channel, weight, places, shared)
    return gain * ramp * channel
