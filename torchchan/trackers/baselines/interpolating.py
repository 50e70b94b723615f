"""LS, LMS and RLS: baselines that interpolate between pilots and need no channel statistics.

Each draws straight lines between a symbol's pilots, and moves every subcarrier's estimate part of
the way to that line. They differ only in how far.

Their variance is measured, not assumed. It adds the noise that gets through, the channel's
curvature between pilots, and the lag behind a moving channel; noise alone would be far too
confident at high SNR.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.checks import number
from torchchan.filters.steps import abs_squared
from torchchan.trackers.interface import (
    Estimate,
    State,
    check_state,
    pack_state,
    pilot_cells,
    shared_pilots,
)

# The measured error terms are averages over about this many symbols with pilots.
_MEMORY = 32
# Blocks of about this many cells stay in the cache.
_CELLS_AT_ONCE = 2**16
_TERMS = ("noise", "power", "bend", "slope", "lag")


class _Lines(NamedTuple):
    """A symbol's interpolation, and its pilots' misfits; all are ``[..., subcarriers]``."""

    value: Tensor
    noise_gain: Tensor  # the value's noise variance over a cell's
    bend_gain: Tensor  # its squared error for a unit second divided difference
    slope_gain: Tensor  # its squared error for a unit slope, beyond the outer pilots
    bend: Tensor  # a pilot less the line through its neighbours
    bend_noise: Tensor  # the noise gain of that; 0 where there is no such pilot
    bend_span: Tensor  # its bend gain
    step: Tensor  # a pilot less the one below it
    step_noise: Tensor
    step_span: Tensor


def _interpolate(cells: Tensor, weight: Tensor) -> _Lines:
    """``weight`` broadcasts to ``cells``, and the gains and spans keep its shape."""
    size = cells.shape[-1]
    index = torch.arange(size, device=cells.device)
    pilot = weight > 0
    noise = pilot / torch.where(pilot, weight, 1)
    below = torch.where(pilot, index, -1).cummax(-1).values
    above = torch.where(pilot, index, size).flip(-1).cummin(-1).values.flip(-1)

    def cells_at(place: Tensor) -> Tensor:
        return cells.gather(-1, place.expand(cells.shape))

    def line(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The value, noise gain, bend gain and slope gain from pilots ``low`` and ``high``."""
        low, high = torch.where(low < 0, high, low), torch.where(high == size, low, high)
        inside = high > low
        low, high = low.clamp(0, size - 1), high.clamp(0, size - 1)
        up, down = (index - low).to(noise), (high - index).to(noise)
        share = inside * up / (high - low).clamp_min(1)
        value = (1 - share) * cells_at(low) + share * cells_at(high)
        gain = (1 - share) ** 2 * noise.gather(-1, low) + share**2 * noise.gather(-1, high)
        return value, gain, inside * (up * down) ** 2, ~inside * up**2

    lower = nn.functional.pad(below, (1, -1), value=-1)
    upper = nn.functional.pad(above, (-1, 1), value=size)
    # With fewer than three pilots nothing cancels the channel, and only time tells it from noise.
    few = pilot.sum(-1, keepdim=True) < 3
    inner, follows = pilot & (lower >= 0) & (upper < size), pilot & (lower >= 0)
    between, between_noise, span, _ = line(lower, upper)
    lower = lower.clamp_min(0)
    return _Lines(
        *line(below, above),
        bend=torch.where(few, cells, inner * (cells - between)),
        bend_noise=torch.where(few, noise, inner * (noise + between_noise)),
        bend_span=inner * span,
        step=follows * (cells - cells_at(lower)),
        step_noise=follows * (noise + noise.gather(-1, lower)),
        step_span=follows * (index - lower).to(noise) ** 2,
    )


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return (bottom > 0) * top.clamp_min(0) / torch.where(bottom > 0, bottom, 1)


def _recur(start: Tensor, keep: Tensor, drive: Tensor) -> tuple[Tensor, Tensor]:
    """x before and after each step of x ← keep x + drive; all but ``start`` ``[..., T, n]``."""
    if drive.shape[-2] == 1:
        return start.unsqueeze(-2), torch.addcmul(drive, keep.to(drive), start.unsqueeze(-2))
    values = [start]
    for kept, added in zip(keep.to(drive).unbind(-2), drive.unbind(-2), strict=True):
        values.append(torch.addcmul(added, kept, values[-1]))
    series = torch.stack([start.expand_as(values[-1]), *values[1:]], -2)
    return series[..., :-1, :], series[..., 1:, :]


def _tally(start: Tensor, events: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """A count that stops at ``most``, before and after each of ``events`` ``[..., T, n]``."""
    after = start.unsqueeze(-2) + events.cumsum(-2)
    return (after - events.to(after)).clamp_max(most), after.clamp_max(most)


class _Interpolating(nn.Module):
    def _gain(self, count: Tensor) -> Tensor:
        """How far the estimate moves at the ``count``-th symbol with pilots, counted from 1."""
        raise NotImplementedError

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown."""
        cells, weight = pilot_cells(received, known)
        blank = _blank(cells)
        weight = shared_pilots(weight)
        if state is None:
            memory = _blank(weight.to(cells))
        else:
            check_state(state, type(self).__name__, cells.shape)
            memory = state["memory"]
        channel, variance = torch.zeros_like(cells), torch.zeros_like(cells.real)
        length = min(max(_CELLS_AT_ONCE // max(blank["value"].numel(), 1), 1), 256)
        for start in range(0, cells.shape[-2], length):
            block = (..., slice(start, start + length), slice(None))
            series = self._follow(memory, _interpolate(cells[block], weight[block]), weight[block])
            channel[block], variance[block] = series["value"], _variance(series)
            memory = {key: values[..., -1, :] for key, values in series.items()}
        memory = {key: memory[key].expand_as(blank[key]).clone() for key in blank}
        return Estimate(
            channel, variance, pack_state(type(self).__name__, cells.shape, memory=memory)
        )

    def _follow(self, memory: State, lines: _Lines, weight: Tensor) -> State:
        """The memory after each symbol of a block, with the symbols on the last axis but one."""
        has_pilots, bent, after = (weight > 0).any(-1, keepdim=True), lines.bend_noise > 0, {}

        def recur(name: str, keep: Tensor, drive: Tensor) -> Tensor:
            before, after[name] = _recur(memory[name], keep, drive)
            return before

        def hold(name: str, fresh: Tensor, values: Tensor) -> Tensor:
            return recur(name, ~fresh, fresh * values)

        earlier, after["count"] = _tally(memory["count"], has_pilots, 1e6)
        gain = has_pilots * self._gain(earlier + 1)
        innovation = lines.value - recur("value", 1 - gain, gain * lines.value)
        noise_gain = recur("noise_gain", (1 - gain) ** 2, gain**2 * lines.noise_gain)
        hold("gain", has_pilots, gain)
        hold("bend_gain", has_pilots, lines.bend_gain)
        hold("slope_gain", has_pilots, lines.slope_gain)
        age = recur("age", ~has_pilots, (~has_pilots).to(weight)) + 1
        rate = has_pilots / earlier.clamp(1, _MEMORY)
        recur("gap", 1 - rate, rate * age)

        # A second difference over time of the bends holds next to nothing but noise.
        seen, after["bends_seen"] = _tally(memory["bends_seen"], bent, 2)
        last = hold("last_bend", bent, lines.bend)
        older = hold("older_bend", bent, last)
        change = lines.bend - torch.where(seen > 1, 2 * last - older, last)
        # The first differences still hold the channel, so they count only until there are better.
        trust = bent * torch.where(seen > 1, 1 / 6, torch.where(seen > 0, 1e-6 / 2, 1e-12))
        order = torch.where(seen > 1, 6, torch.where(seen > 0, 2, 1))
        passed = (earlier > 0) * (lines.noise_gain + noise_gain)
        columns = {
            "noise": (trust * abs_squared(change), 0 * trust, trust * order * lines.bend_noise),
            "power": (abs_squared(lines.value), lines.noise_gain, torch.ones_like(weight)),
            "bend": (
                (lines.bend_span > 0) * abs_squared(lines.bend),
                (lines.bend_span > 0) * lines.bend_noise,
                lines.bend_span,
            ),
            "slope": (abs_squared(lines.step), lines.step_noise, lines.step_span),
            "lag": ((earlier > 0) * abs_squared(innovation), passed, (passed > 0).to(weight)),
        }
        sums = torch.broadcast_tensors(*(x.sum(-1) for term in _TERMS for x in columns[term]))
        recur("sums", 1 - has_pilots.to(weight) / _MEMORY, has_pilots * torch.stack(sums, -1))
        return after


def _blank(cells: Tensor) -> State:
    grid = cells.new_zeros(*cells.shape[:-2], cells.shape[-1])
    scalar = grid.real[..., :1]
    return {
        **dict.fromkeys(("value", "last_bend", "older_bend"), grid),
        **dict.fromkeys(("noise_gain", "bend_gain", "slope_gain", "bends_seen"), grid.real.clone()),
        **dict.fromkeys(("count", "gain", "gap", "age"), scalar.clone()),
        "sums": scalar.new_zeros(*cells.shape[:-2], 3 * len(_TERMS)),
    }


def _variance(memory: State) -> Tensor:
    """Each term is a measured power, less the noise in it, over its gain."""
    measured, noise_gain, gain = memory["sums"].unflatten(-1, (-1, 3)).unbind(-1)
    noise = _ratio(measured[..., :1], gain[..., :1])
    _, power, bend, slope, lag = _ratio(measured - noise * noise_gain, gain).split(1, -1)
    across = bend * memory["bend_gain"] + slope * memory["slope_gain"]
    # The lag just before a pilot is measured. An update shrinks it, and it grows back evenly.
    lag = lag * (1 - memory["gain"] * (1 - memory["age"] / memory["gap"].clamp_min(1))) ** 2
    variance = noise * memory["noise_gain"] + torch.minimum(across + lag, 2 * power)
    # Before any pilot the estimate is 0, and its error is the channel's power, taken as 1.
    return torch.where(memory["count"] > 0, variance, 1)


class LSTracker(_Interpolating):
    """Least squares at the pilots, linear interpolation between them, held until the next."""

    def _gain(self, count: Tensor) -> Tensor:
        return torch.ones_like(count)


class LMSTracker(_Interpolating):
    """Normalised LMS on each subcarrier, started at the first LS estimate.

    Args:
        step: The step size, from 0 to 1.
    """

    def __init__(self, step: float = 0.5) -> None:
        super().__init__()
        self.step = number("step", step, 0, 1)

    def _gain(self, count: Tensor) -> Tensor:
        return torch.where(count > 1, torch.full_like(count, self.step), 1)


class RLSTracker(_Interpolating):
    """Exponentially weighted least squares on each subcarrier, with all pilots counted alike.

    Args:
        forgetting: The weight of a symbol with pilots against the next, from 0 to 1.
    """

    def __init__(self, forgetting: float = 0.6) -> None:
        super().__init__()
        self.forgetting = number("forgetting", forgetting, 0, 1)

    def _gain(self, count: Tensor) -> Tensor:
        if self.forgetting == 1:
            return 1 / count
        return (1 - self.forgetting) / (1 - self.forgetting**count)
