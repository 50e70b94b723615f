"""How well a recording is tracked, with or without its truth."""

import math

import torch
from torch import Tensor

from torchchan.evaluation.recorded.findings import Findings
from torchchan.ofdm.offsets import estimate_offsets
from torchchan.recordings import Recording
from torchchan.reporting.results import Row
from torchchan.trackers.interface import Estimate, pilot_cells

SETTLING_SHARE = 8
ERRORS = ("prediction_error", "nmse", "data_error", "hidden_error")
SHARING_SYMBOLS = 256
SHARING_LOSS_DB = 1.0


class Scores:
    """Sums for each symbol, gathered chunk by chunk.

    Attributes:
        first: The first symbol that counts; those before it are left for settling.
        places: Each subcarrier's place on an even grid, ``[subcarriers]``.
        sums: For each score, its numerator and denominator, ``[2, symbols]``.
        shared_axes: With ``align``, the axes before the symbols that are fitted the same offsets.
        findings: What the tracker found of the radio's faults.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.symbols, subcarriers = recording.received.shape[-2:]
        self.first = _settling(recording.known)
        tones = torch.tensor(recording.tones or range(subcarriers))
        self.places = tones - tones[0]
        self.sums: dict[str, Tensor] = {}
        self.shared_axes = _shared_axes(recording, self.places)
        self.findings = Findings(recording, self.first)
        self._marked: dict[str, Tensor] = {}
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
        cells, weight = pilot_cells(*visible(recording, items, span, torch.cdouble))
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
                forecast = with_offsets(forecast, cells, weight, self.places, self.shared_axes)
            self._compare(name, items, span, forecast, cells, weight)

        if recording.channel is not None:
            truth = part(recording.channel)
            self._compare("nmse", items, span, channel, truth, truth.isfinite() & (truth != 0))
        if recording.sent is not None:
            sent = part(recording.sent)
            data = (known == 0) & (sent != 0) & sent.isfinite() & received.isfinite()
            self._compare("data_error", items, span, channel * sent, received, data)
            known = torch.where(data, sent, known)
        if recording.hidden is not None:
            usable = (known != 0) & known.isfinite() & received.isfinite()
            hidden = usable & recording.hidden[items][..., span, :]
            self._compare("hidden_error", items, span, channel * known, received, hidden)

    def add_statistics(self, span: slice, estimate: Estimate) -> None:
        """Note the noise and the Doppler that the tracker found, if it looks for them."""
        for name in ("noise_variance", "doppler"):
            if (values := getattr(estimate, name)) is not None:
                self._sum(name, span, values.nan_to_num()[..., None], values.isfinite()[..., None])

    def _compare(
        self, name: str, items: slice, span: slice, guess: Tensor, truth: Tensor, weight: Tensor
    ) -> None:
        error, power = (
            torch.where(weight > 0, x, 0).abs().square() for x in (guess - truth, truth)
        )
        self._sum(name, span, weight * error, weight * power)
        if self.recording.scored is not None:
            weight = weight * self.recording.scored[items][..., span, :]
            totals = torch.stack([(weight * error).sum(), (weight * power).sum()])
            self._marked[name] = self._marked.get(name, 0) + totals

    def is_marked(self, name: str) -> bool:
        """Whether the file's ``scored`` marks any of the cells that this score is taken on."""
        return name in self._marked and bool(self._marked[name][1] > 0)

    def _sum(self, name: str, span: slice, *terms: Tensor) -> None:
        if name not in self.sums:
            self.sums[name] = torch.zeros(2, self.symbols, dtype=torch.double)
        for total, term in zip(self.sums[name], terms, strict=True):
            total[span] += term.sum(-1).reshape(-1, term.shape[-2]).sum(0)

    def ratio(self, name: str) -> float | None:
        """A score over the cells that count; ``None`` if nothing could be scored."""
        if name not in self.sums:
            return None
        settled = self.sums[name][:, self.first :].sum(-1)
        numerator, denominator = (self._marked[name] if self.is_marked(name) else settled).tolist()
        return numerator / denominator if denominator else None

    def median(self, name: str) -> float | None:
        if name not in self.sums:
            return None
        numerator, denominator = self.sums[name][:, self.first :]
        return (numerator / denominator).nanmedian().item()


def visible(
    recording: Recording, items: slice, span: slice, dtype: torch.dtype | None = None
) -> tuple[Tensor, Tensor]:
    """A chunk of ``received`` and ``known`` as a tracker may see it: hidden cells are missing."""
    received, known = (
        grid[items][..., span, :].to(dtype) for grid in (recording.received, recording.known)
    )
    if recording.hidden is None:
        return received, known
    hidden = recording.hidden[items][..., span, :]
    return received.masked_fill(hidden, torch.nan), known.masked_fill(hidden, 0)


def _settling(known: Tensor) -> int:
    """The symbols that are not scored: the first eighth, or a packet's preamble if shorter."""
    eighth = known.shape[-2] // SETTLING_SHARE
    pilots = known[(0,) * (known.ndim - 2)].count_nonzero(-1)
    # A preamble has far more pilots than any symbol of the second half.
    preamble = int((pilots > 2 * pilots[len(pilots) // 2 :].max()).cumprod(0).sum())
    return min(eighth, preamble) if preamble else eighth


def _shared_axes(recording: Recording, places: Tensor) -> int:
    """The antenna axes, less the outer ones along which shared offsets fit clearly worse."""
    if not (recording.align and recording.antenna_axes) or recording.received.shape[-2] < 2:
        return recording.antenna_axes
    cells, weight = pilot_cells(
        *visible(recording, slice(8), slice(SHARING_SYMBOLS), torch.cdouble)
    )
    now, before, weight = cells[..., 1:, :], cells[..., :-1, :], weight[..., 1:, :]
    weight = weight * (before != 0)
    errors = [
        (weight * (with_offsets(before, now, weight, places, axes) - now).abs().square()).sum()
        for axes in range(recording.antenna_axes + 1)
    ]
    limit = errors[0] * 10 ** (SHARING_LOSS_DB / 10)
    return max((axes for axes, error in enumerate(errors) if error <= limit), default=0)


def tracker_row(label: str, told: str, scores: Scores, symbol_period: float | None) -> Row:
    noise, doppler = scores.median("noise_variance"), scores.median("doppler")
    power = scores.ratio("power")
    return {
        "estimator": label,
        "told": told,
        **{key: _decibels(scores.ratio(key)) for key in ERRORS},
        "noise_variance": noise,
        "snr": _decibels(power / noise - 1) if power and noise else None,
        "doppler": doppler,
        "doppler_hz": doppler / symbol_period if doppler is not None and symbol_period else None,
        **scores.findings.row(),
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
