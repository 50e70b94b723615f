"""The module that users call."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchchan.channels.fading import per_path
from torchchan.checks import number, whole
from torchchan.models.bank import bank
from torchchan.ofdm.constellation import points
from torchchan.statistics.statistics import Told
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.passes import Cells, Passes
from torchchan.trackers.imm.stream import STATE_FIELDS, Stream, Track
from torchchan.trackers.interface import Estimate, State, check_state, pack_state, pilot_cells


class IMMTracker(nn.Module):
    """Tracks a channel on any pilot pattern, and finds its noise, delay profile and Doppler itself.

    It learns the delay profile and the noise from recent pilots, splits the channel into the
    profile's eigenmodes, and follows each with an IMM over a bank of Doppler models. Gradients
    flow through the filters; the learned statistics count as constants.

    Args:
        smooth: Also use later symbols of the same call. The state is as without it.
        constellation: Also learn from data cells: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"``
            or ``"256qam"``, of unit mean energy. Empty cells among the pilots are best NaN.
        antenna_axes: How many axes before ``[symbols, subcarriers]`` are antennas. Receive
            antennas share their statistics, data symbols and offsets. Streams, along which
            ``received`` has length 1 and only ``known`` varies, are tracked each by itself.
        tones: The integer index of each subcarrier, if they are unevenly spaced.
        align: Each symbol has its own gain, phase and timing offset, as in Wi-Fi logs. They are
            found, taken off for tracking, and put back in the results, ``prediction`` included.
        doppler: Largest shift times the symbol period, if known. Only strong evidence overrules it.
        noise_variance: E|n|² of one cell, if known.
        delays: Of the paths, if known, in samples; the span of the tones is taken as the FFT size.
        powers: Of those paths; equal shares of the measured power if None.

    Example:
        >>> out = IMMTracker()(received, known)  # [..., symbols, subcarriers]
        >>> out.channel, out.variance, out.state
    """

    def __init__(
        self,
        *,
        smooth: bool = False,
        constellation: str | None = None,
        antenna_axes: int = 0,
        tones: Sequence[int] | None = None,
        align: bool = False,
        doppler: float | None = None,
        noise_variance: float | None = None,
        delays: Sequence[float] | None = None,
        powers: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        for name, flag in (("smooth", smooth), ("align", align)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        if powers is not None and delays is None:
            raise ValueError("powers needs the delays that they belong to")
        self.smooth, self.align = smooth, align
        self.antenna_axes = whole("antenna_axes", antenna_axes, 0)
        self.constellation = constellation
        self._points = None if constellation is None else points(constellation, torch.complex128)
        self._tones = None if tones is None else _checked_tones(tones)
        profile = (None, None) if delays is None else [p.numpy() for p in per_path(delays, powers)]
        self._told = Told(
            None if doppler is None else number("doppler", doppler, 0),
            None if noise_variance is None else number("noise_variance", noise_variance, 0),
            profile[0],
            None if powers is None else profile[1],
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
        symbol_probability: Tensor | None = None,
        backend: Literal["auto", "torch"] = "auto",
    ) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        Args:
            received: Cells that are not finite are missing, and so is a symbol of zeros.
            known: The sent symbols; broadcasts with ``received``.
            state: From the call before.
            symbol_probability: A decoder's belief in each point of the constellation, by its bit
                label; broadcasts to ``[..., symbols, subcarriers, points]``.
            backend: ``"torch"`` keeps CPU tensors off the fused kernel.
        """
        # Refits depend on the data, so there is nothing to compile. As a decorator, this would
        # make every import of the package load the compiler.
        track = (
            torch.compiler.disable(self._track) if torch.compiler.is_compiling() else self._track
        )
        return track(received, known, state, symbol_probability, backend)

    def _track(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None,
        symbol_probability: Tensor | None,
        backend: str,
    ) -> Estimate:
        if backend not in ("auto", "torch"):
            raise ValueError(f"backend must be 'auto' or 'torch', got {backend!r}")
        value, weight = pilot_cells(received, known)
        shape = value.shape
        shared = self._shared_axes(received.shape, shape)
        if state is not None:
            self._check(state, shape)
            shared = state["shared_axes"]
        layout = Layout([*shape[:-2], shape[-1]], shared, self._tones)
        # A receiver that has lost its input gives zeros, which no channel with noise does.
        weight = weight * (value != 0).any(-1, keepdim=True)
        cells = Cells(layout.split(value), layout.split(weight))
        if self._points is not None:
            cells = Cells(*cells[:2], *self._data(received, known, symbol_probability, layout))
        elif symbol_probability is not None:
            raise ValueError("symbol_probability needs a tracker with a constellation")

        tracked = [part for part in cells if part is not None]
        if state is not None:
            tracked.append(state["mean"])
        gradient = torch.is_grad_enabled() and any(part.requires_grad for part in tracked)
        fused = value.is_cpu and backend == "auto" and not gradient
        told = self._told_on(layout)
        if state is None:
            stream = Stream.start(cells.value, layout.tones, told, fused)
        else:
            stream = Stream.resume(state, value.device, layout.tones, told, fused)
        track = Passes(stream, self.smooth, self.align, self._points).run(cells)
        fields = {**stream.state(), **self._options(), "shared_axes": shared}
        return _estimate(track, layout, pack_state("IMMTracker", shape, **fields))

    def predict(self, state: State, steps: int) -> Estimate:
        """Forecast the ``steps`` symbols after ``state``: ``[..., steps, subcarriers]``.

        The result's state has moved on by as many symbols. With ``align``, the offsets to come
        are unknown, so the forecast has those of the last symbol.
        """
        steps = whole("steps", steps, 0)
        self._check(state)
        *leading, subcarriers = state["grid"]
        dtype, device = state["history"]["value"].dtype, state["mean"].device
        missing = torch.full((*leading, steps, subcarriers), torch.nan, dtype=dtype, device=device)
        return self.forward(missing, missing.new_zeros(()), state)

    def _shared_axes(self, received: torch.Size, shape: torch.Size) -> list[int]:
        """The antenna axes, less those of streams, along which only the pilots differ."""
        leading = len(shape) - 2
        if self.antenna_axes > leading:
            raise ValueError(
                f"antenna_axes is {self.antenna_axes}, but received has only {leading} axes "
                "before [symbols, subcarriers]"
            )
        own = [1] * (len(shape) - len(received)) + list(received)
        streams = [axis for axis in range(leading) if own[axis] < shape[axis]]
        if streams and self._points is not None:
            raise ValueError("constellation needs a single stream, but known has several")
        return [axis for axis in range(leading - self.antenna_axes, leading) if axis not in streams]

    def _options(self) -> dict[str, object]:
        """Those on which a state's meaning depends."""
        tones = None if self._tones is None else self._tones.tolist()
        return {"antenna_axes": self.antenna_axes, "align": self.align, "tones": tones}

    def _check(self, state: State, shape: torch.Size | None = None) -> None:
        check_state(state, "IMMTracker", shape)
        if missing := {"shared_axes", *self._options(), *STATE_FIELDS} - state.keys():
            raise ValueError(f"state is damaged: it lacks {', '.join(sorted(missing))}")
        for name, value in self._options().items():
            if state[name] != value:
                raise ValueError(f"state was made with {name}={state[name]}, not {value}")

    def _told_on(self, layout: Layout) -> Told:
        if self._told.delays is None:
            return self._told
        span = layout.subcarriers if self._tones is None else np.ptp(self._tones) + 1
        return self._told._replace(delays=self._told.delays / span)

    def _data(
        self, received: Tensor, known: Tensor, probability: Tensor | None, layout: Layout
    ) -> tuple[Tensor, Tensor | None]:
        received, known = torch.broadcast_tensors(received, known)
        data = (known == 0) & received.isfinite()
        log_prior = None
        if probability is not None:
            assert self._points is not None
            shape = (*received.shape, len(self._points))
            if not isinstance(probability, Tensor) or not probability.is_floating_point():
                raise TypeError("symbol_probability must be a tensor of real numbers")
            if probability.shape[-1:] != shape[-1:] or not _broadcasts(probability.shape, shape):
                raise ValueError(
                    f"symbol_probability has shape {tuple(probability.shape)}, "
                    f"which does not broadcast to {shape}"
                )
            if not ((probability >= 0) & probability.isfinite()).all():
                raise ValueError("symbol_probability must be finite and at least 0")
            log_prior = layout.split(probability.clamp_min(1e-30).log().expand(shape))[:, :, :1]
        return layout.split(torch.where(data, received, 0)), log_prior


def _checked_tones(tones: Sequence[int]) -> np.ndarray:
    try:
        values = np.array([float(tone) for tone in tones])
    except (TypeError, ValueError):
        raise TypeError(f"tones must be a sequence of whole numbers, got {tones!r}") from None
    if not len(values) or (values != values.round()).any() or len(set(values)) < len(values):
        raise ValueError("tones must be distinct whole numbers")
    if not np.ptp(values) <= 65536:
        raise ValueError("tones must be subcarrier indices, at most 65536 apart, not frequencies")
    return values.astype(np.int64)


def _broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _estimate(track: Track, layout: Layout, state: State) -> Estimate:
    dopplers, order = bank().doppler.to(track.probability).sort()
    probability = layout.per_symbol(track.probability[:, :, None, order])
    channel, variance, prediction, prediction_variance = map(layout.join, track[:4])
    return Estimate(
        channel,
        variance,
        state,
        prediction,
        prediction_variance,
        mode_probability=probability,
        doppler=(probability @ dopplers.log()).exp(),
        noise_variance=layout.per_symbol(track.noise),
    )
