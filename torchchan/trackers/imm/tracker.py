"""The module that users call."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchchan.channels.fading import per_path
from torchchan.checks import forecast_steps, number, tone_indices, whole
from torchchan.devices import on_cpu
from torchchan.models.bank import bank
from torchchan.ofdm.constellation import points
from torchchan.statistics.given import Given
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.state import Mechanisms, Settings
from torchchan.trackers.interface import (
    Estimate,
    State,
    cell_shape,
    check_state,
    pack_state,
    shared_axes,
)
from torchchan.trackers.slots.arrays import check_antennas, checked_array

# The newest format of its state. ``storage`` migrates the older ones.
_FORMAT = 5


class IMMTracker(nn.Module):
    """Tracks a channel on any pilot pattern, and finds the channel's statistics itself.

    It learns the power delay profile and the noise from recent pilots, splits the channel into the
    profile's eigenmodes, and follows them with an IMM over a bank of Doppler models. The receiver's
    gain, phase and timing, interference and sudden changes are part of its model. Gradients flow
    through the bank; what it has learned and decided counts as constant.

    Args:
        smooth: Also use later symbols of the same call. The state is as without it.
        constellation: Also learn from data cells: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"``
            or ``"256qam"``, of unit mean energy. The call's ``data`` says which cells those are.
        antenna_axes: How many axes before ``[symbols, subcarriers]`` are antennas. Receive
            antennas share their statistics and data symbols. Streams, along which
            ``received`` has length 1 and only ``known`` varies, have statistics of their own, and
            are fitted jointly where their pilots share cells.
        array: The rows and columns of a uniform array, if the antennas form one. Its correlation
            is then used; with eight antennas or more, that is also tried without being asked.
        tones: The integer index of each subcarrier, if they are unevenly spaced.
        align: Each symbol has its own gain, phase and timing offset, as in Wi-Fi logs. They are
            then expected from the start, and ``prediction`` has those of its own symbol.
        doppler: Largest shift times the symbol period, if known. Only strong evidence overrules it.
        noise_variance: E|n|² of one cell, if known.
        delays: Of the paths, if known, in samples; the span of the tones is taken as the FFT size.
        powers: Of those paths; equal shares of the measured power if None.
        delay_range: The earliest and the latest delay in those samples, such as 0 and the cyclic
            prefix. It settles which alias of a path is meant.
        processes: How many share a batch, counting this one, unless gradients are wanted.

    Example:
        >>> out = IMMTracker()(received, known)  # [..., symbols, subcarriers]
        >>> out.channel.shape, out.variance.shape
        (torch.Size([2, 28, 64]), torch.Size([2, 28, 64]))
    """

    @on_cpu()
    def __init__(
        self,
        *,
        smooth: bool = False,
        constellation: str | None = None,
        antenna_axes: int = 0,
        array: tuple[int, int] | None = None,
        tones: Sequence[int] | None = None,
        align: bool = False,
        doppler: float | None = None,
        noise_variance: float | None = None,
        delays: Sequence[float] | None = None,
        powers: Sequence[float] | None = None,
        delay_range: Sequence[float] | None = None,
        processes: int = 1,
    ) -> None:
        super().__init__()
        for name, flag in (("smooth", smooth), ("align", align)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        if powers is not None and delays is None:
            raise ValueError("powers needs the delays that they belong to")
        self.smooth, self.align = smooth, align
        self.antenna_axes = whole("antenna_axes", antenna_axes, 0)
        self.processes = whole("processes", processes)
        self.array = checked_array(array)
        if array is not None and not self.antenna_axes:
            raise ValueError("array needs antenna_axes, to say which axes are its antennas")
        if constellation is not None:
            points(constellation)  # refuses a name that it does not know
        self.constellation = constellation
        self._tones = None if tones is None else np.array(tone_indices(tones), np.int64)
        profile = (None, None) if delays is None else [p.numpy() for p in per_path(delays, powers)]
        self._mechanisms = Mechanisms()
        self._given = Given(
            None if doppler is None else number("doppler", doppler, 0),
            None if noise_variance is None else number("noise_variance", noise_variance, 0),
            profile[0],
            None if powers is None else profile[1],
            None if delay_range is None else _checked_range(delay_range),
        )

    @property
    def mode_dopplers(self) -> Tensor:
        """The Doppler of each column of ``mode_probability``, rising, ``[modes]``."""
        return bank().doppler.sort().values

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        data: Tensor | None = None,
        symbol_probability: Tensor | None = None,
        backend: Literal["auto", "torch"] = "auto",
    ) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        Args:
            received: Cells that are not finite are missing, and so is a symbol of zeros.
            known: The sent symbols; broadcasts with ``received``.
            state: From the call before.
            data: True for the cells that carry data; broadcasts with ``received``. Only those are
                decided. Without it, any cell between the outermost pilots may be data or empty.
            symbol_probability: A decoder's belief in each point of the constellation, by its bit
                label; broadcasts to ``[..., symbols, subcarriers, points]``.
            backend: ``"torch"`` takes the gains from the PyTorch recursion that gradients use.
        """
        # Refits depend on the data, so there is nothing to compile. As a decorator, this would
        # make every import of the package load the compiler.
        track = (
            torch.compiler.disable(self._track) if torch.compiler.is_compiling() else self._track
        )
        return track(received, known, state, data, symbol_probability, backend)

    @on_cpu()
    def _track(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None,
        data: Tensor | None,
        symbol_probability: Tensor | None,
        backend: str,
    ) -> Estimate:
        if backend not in ("auto", "torch"):
            raise ValueError(f"backend must be 'auto' or 'torch', got {backend!r}")
        # Importing numba takes a while, and importing the package should not.
        from torchchan.trackers.imm import call, inputs, results, stream
        from torchchan.trackers.imm.storage import formats
        from torchchan.trackers.mimo import stages

        shape = cell_shape(received, known)
        shared = shared_axes(self.antenna_axes, received.shape, shape)
        if self.constellation and received.shape[:-2].numel() < shape[:-2].numel():
            raise ValueError("constellation needs a single stream, but known has several")
        if state is not None:
            self._check(state, shape)
            shared = state["shared_axes"]
        if data is not None or symbol_probability is not None:
            self._check_decisions(data, symbol_probability, shape)
        layout = Layout.of([*shape[:-2], shape[-1]], shared, self._tones)
        check_antennas(self.array, layout.antennas)
        kept = state or {"time": 0}
        cleared = stages.cleared(received, known, layout, self._given.noise_variance, kept)
        received = received if cleared is None else cleared.received
        cells = inputs.Inputs.of(received, known, shape, layout)
        if self.constellation:
            cells = cells.deciding(data, symbol_probability, shape, layout)

        given = self._given_on(layout)
        options = self.constellation, data is not None, self.align, given.noise_variance is None
        settings = _settings(layout, *options, self._mechanisms)
        if state is None:
            start = layout.antennas, cells.received.dtype
            held = [formats.Storable(stream.Stream.start(*start, own, given)) for own in settings]
        else:
            held = formats.resume(state, layout, settings, given)
        streams = [own.stream for own in held]
        beliefs = formats.beliefs(kept.get("items") or [{}] * len(held))
        tracked = [received, known, *(belief.modes.mean for belief in beliefs if belief)]
        if backend == "torch" or (
            torch.is_grad_enabled() and any(t.requires_grad for t in tracked)
        ):
            call.shadow(streams, inputs.PilotCells.of(received, known, layout), beliefs)
        found = call.track(streams, cells, self.smooth, self.processes)
        for own, latest in zip(held, streams, strict=True):
            own.stream = latest

        later = pack_state("IMMTracker", shape, **self._options(), shared_axes=shared)
        later["format"], later["like"] = _FORMAT, _like(received.dtype, received.device)
        later["items"] = [own.store() for own in held]
        later["time"] = streams[0].time if streams else 0
        if stages.follows_array(self.array, layout):
            pilots = inputs.PilotCells.of(received, known, layout)
            found, later["arrays"] = stages.on_array(
                found.tensors(), pilots, layout, IMMTracker, self.array, self.smooth, kept
            )
        out = results.estimate(found, layout, later, received.device)
        return out if cleared is None else stages.with_leakage(out, cleared)

    def predict(self, state: State, steps: int) -> Estimate:
        """Forecast the ``steps`` symbols after ``state``: ``[..., steps, subcarriers]``.

        The result's state has moved on by as many symbols. With ``align``, the offsets to come
        are unknown, so the forecast has those of the last symbol.
        """
        self._check(state)
        steps = forecast_steps(steps, state["grid"])
        *leading, subcarriers = state["grid"]
        like = state["history"]["value"] if state["format"] == 1 else state["like"]
        missing = like.new_full((*leading, steps, subcarriers), torch.nan)
        return self.forward(missing, missing.new_zeros(()), state)

    def _options(self) -> dict[str, object]:
        """Those on which a state's meaning depends."""
        tones = None if self._tones is None else self._tones.tolist()
        return {"antenna_axes": self.antenna_axes, "align": self.align, "tones": tones}

    def _check(self, state: State, shape: torch.Size | None = None) -> None:
        check_state(state, "IMMTracker", shape, newest=_FORMAT)
        own = ("history", "model", "offset") if state["format"] == 1 else ("items", "like")
        options = self._options()
        if missing := {"shared_axes", "time", *options, *own}.difference(state):
            raise ValueError(f"state is damaged: it lacks {', '.join(sorted(missing))}")
        for name, value in options.items():
            if state[name] != value:
                raise ValueError(f"state was made with {name}={state[name]}, not {value}")

    def _given_on(self, layout: Layout) -> Given:
        """With the delays in cycles per tone."""
        given = self._given
        if given.delays is None and given.delay_range is None:
            return given
        span = layout.subcarriers if self._tones is None else int(np.ptp(self._tones)) + 1
        return given._replace(
            delays=None if given.delays is None else given.delays / span,
            delay_range=given.delay_range
            and (given.delay_range[0] / span, given.delay_range[1] / span),
        )

    def _check_decisions(
        self, data: Tensor | None, probability: Tensor | None, shape: torch.Size
    ) -> None:
        if data is not None:
            if not isinstance(data, Tensor) or data.dtype != torch.bool:
                raise TypeError("data must be a boolean tensor, True for the cells that carry data")
            _check_broadcast("data", data.shape, shape)
        if probability is None:
            return
        if self.constellation is None:
            raise ValueError("symbol_probability needs a tracker with a constellation")
        count = len(points(self.constellation))
        if not isinstance(probability, Tensor) or not probability.is_floating_point():
            raise TypeError("symbol_probability must be a tensor of real numbers")
        _check_broadcast("symbol_probability", probability.shape, (*shape, count))
        if probability.shape[-1:] != (count,):
            raise ValueError(f"symbol_probability needs {count} points on its last axis")
        if not ((probability >= 0) & probability.isfinite()).all():
            raise ValueError("symbol_probability must be finite and at least 0")


@lru_cache(8)
@torch.inference_mode(False)
def _like(dtype: torch.dtype, device: torch.device) -> Tensor:
    """An empty tensor, by which a state tells ``predict`` its precision and device."""
    return torch.empty(0, dtype=dtype, device=device)


@lru_cache(8)
def _settings(
    layout: Layout,
    constellation: str | None,
    marked: bool,
    align: bool,
    learn_noise: bool,
    mechanisms: Mechanisms,
) -> list[Settings]:
    """Of each item. A stream keeps its work space for as long as it gets the same object."""
    sent = (
        points(constellation, torch.complex128).numpy() if constellation else np.zeros(0, complex)
    )
    options = sent, marked, align, learn_noise, mechanisms
    return layout.batch * [
        Settings(tones + 0.0, max(math.sqrt(tones @ tones / len(tones)), 1.0), *options)
        for tones in layout.tones[: layout.bands]
    ]


def _checked_range(delay_range: Sequence[float]) -> tuple[float, float]:
    try:
        first, last = (float(delay) for delay in delay_range)
    except (TypeError, ValueError):
        raise TypeError(
            f"delay_range must be two numbers, (earliest, latest), got {delay_range!r}"
        ) from None
    if not -math.inf < first < last < math.inf:
        raise ValueError(f"delay_range must be finite and rise, got {(first, last)}")
    if last - first < 1e-3:
        raise ValueError(f"delay_range is in samples, but {(first, last)} looks like seconds")
    return first, last


def _check_broadcast(name: str, shape: Sequence[int], target: Sequence[int]) -> None:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which does not broadcast to {tuple(target)}"
        )
