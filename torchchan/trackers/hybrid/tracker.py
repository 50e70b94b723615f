"""The module that users call."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchchan import checks
from torchchan.trackers.hybrid import schedule
from torchchan.trackers.hybrid.algebra import floats
from torchchan.trackers.hybrid.bands import Bands
from torchchan.trackers.hybrid.posterior.extrapolation import FARTHEST
from torchchan.trackers.hybrid.recursion.fading import UNFOCUSED
from torchchan.trackers.hybrid.recursion.filtering import EigenmodeFilter, Running
from torchchan.trackers.hybrid.schedule import Carried, Outputs
from torchchan.trackers.hybrid.stages import Stages
from torchchan.trackers.hybrid.weights import shipped_weights, upgrade_weights
from torchchan.trackers.hybrid.window import PilotWindow
from torchchan.trackers.interface import (
    Estimate,
    State,
    check_state,
    pack_state,
    pilot_cells,
    shared_axes,
)

_NAME = "HybridTracker"
_FORMAT = 3
_FIELDS = ("shared_axes", "wide_bands", "symbols", "window", "held", "filter")


class HybridTracker(nn.Module):
    """Tracks a channel on any pilot pattern with learned statistics, in batched PyTorch alone.

    Unrolled stages estimate the power delay profile, the Doppler spectrum and the noise. The first
    symbols are solved as one LMMSE problem, and long runs go through a trained IMM. No shape or
    branch depends on a value, so it can be exported, compiled and mapped.

    Args:
        smooth: Also use later symbols of the same call. It then makes no ``prediction``.
        antenna_axes: How many axes before ``[symbols, subcarriers]`` are antennas, which share
            their statistics. Streams, along which ``received`` has length 1 and only ``known``
            varies, are tracked each by itself.
        tones: The integer index of each subcarrier, if they are unevenly spaced.
        pretrained: Start from the weights that come with torchchan.
        thorough: Has no effect, since every window is solved in full.
        pilot_symbols: For a smoother, the places in each call of the only symbols with pilots,
            such as ``[2, 11]``. The solve then skips the others, which saves time.

    Example:
        >>> out = HybridTracker(smooth=True)(received, known)  # [..., symbols, subcarriers]
        >>> out.channel.shape, out.variance.shape
        (torch.Size([2, 28, 64]), torch.Size([2, 28, 64]))
    """

    def __init__(
        self,
        smooth: bool = False,
        antenna_axes: int = 0,
        tones: Sequence[int] | None = None,
        pretrained: bool = True,
        thorough: bool = False,
        pilot_symbols: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        for name, flag in (("smooth", smooth), ("pretrained", pretrained), ("thorough", thorough)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        self.smooth, self.antenna_axes = smooth, checks.whole("antenna_axes", antenna_axes, 0)
        self.thorough = thorough
        self.pilot_symbols = None if pilot_symbols is None else _places(pilot_symbols, smooth)
        self.tones = None if tones is None else checks.tone_indices(tones)
        # Weights that are about to be replaced must not use up the caller's random numbers.
        with torch.random.fork_rng(devices=[], enabled=pretrained):
            self.stages, self.recursion = Stages(), EigenmodeFilter()
        self.register_load_state_dict_pre_hook(upgrade_weights)
        if pretrained:
            self.load_state_dict(shipped_weights())

    @property
    def mode_dopplers(self) -> Tensor:
        """The Doppler of each column of ``mode_probability``, ``[modes]``."""
        return self.recursion.modes.dopplers

    @property
    def paces(self) -> dict[nn.Parameter, float]:
        """Each parameter's multiple of ``train.py``'s learning rate, which suits the filters."""
        paces, fitted = dict.fromkeys(self.parameters(), 1.0), self.stages.site.fitted
        paces |= dict.fromkeys(self._network_parameters(), 0.1 if fitted else 0.3)
        paces |= dict.fromkeys(self.recursion.modes.imm.parameters(), 4.0)
        paces |= dict.fromkeys(self.stages.site.parameters(), 3.0)
        # The poles start tuned for Jakes fading, and only roughly for a site's spectra.
        return paces | {self.recursion.modes.poles: 1.0 if fitted else 0.05}

    @property
    def layer_weights(self) -> list[nn.Parameter]:
        """The networks' matrices, over whose directions ``train.py`` spreads each step evenly."""
        return [weight for weight in self._network_parameters() if weight.ndim == 2]

    def start_from(self, examples: tuple[Tensor, float]) -> None:
        """Take a site's paths from its channels ``[..., symbols, subcarriers]`` and their NMSE."""
        channel, error = examples
        bands = Bands([*channel.shape[:-2], channel.shape[-1]], [], self.tones)
        kurtosis = self.stages.site.start_from(bands.split(channel)[:: bands.count, 0], error)
        self.recursion.modes.soften(kurtosis)

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        Args:
            received: Cells that are not finite are missing, and so is a symbol of zeros.
            known: The sent symbols; broadcasts with ``received``.
            state: From the call before.
        """
        value, weight = pilot_cells(received, known)
        shape, kind = value.shape, value.device.type
        if (dtype := self.mode_dopplers.dtype) not in (torch.float32, torch.float64):
            raise TypeError(f"{_NAME} was cast to {dtype}; keep it in float32 or float64")
        if self.tones is not None and len(self.tones) != shape[-1]:
            raise ValueError(f"got {len(self.tones)} tones for {shape[-1]} subcarriers")
        if state is not None:
            state = self._checked(state, shape)
        shared = (
            shared_axes(self.antenna_axes, received.shape, shape)
            if state is None
            else state["shared_axes"]
        )
        wide = not self.smooth if state is None else state["wide_bands"]
        bands = Bands([*shape[:-2], shape[-1]], shared, self.tones, wide)
        # A receiver that has lost its input gives zeros, which no channel with noise does.
        weight = weight * floats(value.detach()).abs().amax(-1, keepdim=True).sign()
        value, weight = bands.split(value), bands.split(weight)
        carried = _resumed(state, value, weight)
        times = torch.arange(shape[-2], device=value.device) + carried.symbols
        new = PilotWindow(value, weight, times.expand(value.shape[0], -1))
        casts = torch.amp.is_autocast_available(kind)
        with torch.autocast(kind, enabled=False) if casts else nullcontext(), checks.unread():
            outputs, carried = self._run(new, carried)
        fields = {
            "format": _FORMAT,
            "shared_axes": shared,
            "wide_bands": wide,
            "symbols": carried.symbols,
            "window": carried.window._asdict(),
            "held": carried.held,
            "filter": {} if carried.running is None else carried.running._asdict(),
        }
        grids, series = [bands.join(x) for x in outputs.grids], bands.per_symbol(outputs.series)
        return Estimate(
            grids[0],
            grids[1],
            pack_state(_NAME, shape, **fields, **self._options()),
            prediction=None if self.smooth else grids[2],
            prediction_variance=None if self.smooth else grids[3],
            mode_probability=None if self.smooth else series[..., 4:],
            doppler=series[..., 1],
            noise_variance=series[..., 0],
        )

    def predict(self, state: State, steps: int) -> Estimate:
        """Forecast the ``steps`` symbols after ``state``: ``[..., steps, subcarriers]``.

        The result's state has moved on by as many symbols.
        """
        state = self._checked(state)
        steps = checks.forecast_steps(steps, state["grid"])
        *leading, subcarriers = state["grid"]
        nothing = state["window"]["value"].new_zeros(*leading, steps, subcarriers)
        return self(nothing, nothing, state)

    def _run(self, new: PilotWindow, carried: Carried) -> tuple[Outputs, Carried]:
        if new.value.numel() == 0:
            columns = 4 if self.smooth else 4 + len(self.mode_dopplers)
            grids = [new.value, new.weight] * (1 if self.smooth else 2)
            series = new.weight.new_zeros(*new.times.shape, columns)
            return Outputs(grids, series, new.weight.sum(1)), carried
        if self.smooth:
            return schedule.smoothed(self.stages, new, carried, self.pilot_symbols)
        return schedule.causal(self.stages, self.recursion, new, carried)

    def _network_parameters(self) -> list[nn.Parameter]:
        return [*self.stages.networks.parameters(), *self.stages.calibration.parameters()]

    def _options(self) -> dict[str, Any]:
        return {"smooth": self.smooth, "antenna_axes": self.antenna_axes, "tones": self.tones}

    def _checked(self, state: State, shape: torch.Size | None = None) -> State:
        """``state`` in the newest format."""
        check_state(state, _NAME, shape, _FORMAT)
        if state["format"] == 1:
            state = state | {"wide_bands": False}
            if running := state.get("filter"):
                state["filter"] = running | {"focus": torch.full_like(running["noise"], UNFOCUSED)}
        if state["format"] < 3 and "held" in state:
            shift, spread = state["held"]
            state = state | {"held": [shift, spread[..., :1], torch.zeros_like(spread)]}
        options = self._options()
        if lacking := [name for name in (*_FIELDS, *options) if name not in state]:
            raise ValueError(f"state is damaged: it lacks {', '.join(lacking)}")
        if differing := [
            f"{name}={state[name]}" for name in options if state[name] != options[name]
        ]:
            raise ValueError(f"state comes from a tracker with {', '.join(differing)}")
        return state


def _places(pilot_symbols: Sequence[int], smooth: bool) -> list[int]:
    if not smooth:
        raise ValueError("pilot_symbols needs smooth=True")
    if isinstance(pilot_symbols, str) or not isinstance(pilot_symbols, Iterable):
        raise TypeError(f"pilot_symbols must be a list of whole numbers, got {pilot_symbols!r}")
    places = sorted({checks.whole("pilot_symbols", place, 0) for place in pilot_symbols})
    if not 0 < len(places) <= schedule.SMOOTHED:
        raise ValueError(f"pilot_symbols must name 1 to {schedule.SMOOTHED}, got {len(places)}")
    return places


def _resumed(state: State | None, value: Tensor, weight: Tensor) -> Carried:
    """What ``state`` carries, on the device and in the precision of the new cells."""
    if state is None:
        times = torch.zeros(value.shape[0], 0, dtype=torch.long, device=value.device)
        row = (*value.shape[:2], 1)
        held = [value.new_zeros(*row, value.shape[-1]), weight.new_zeros(*row, 1)]
        window = PilotWindow(value[:, :, :0], weight[:, :, :0], times)
        return Carried(0, window, [*held, weight.new_full((*row, value.shape[-1]), FARTHEST)], None)

    def moved(kept: Tensor) -> Tensor:
        return kept.to(
            value if kept.is_complex() else weight if kept.is_floating_point() else value.device
        )

    window = PilotWindow(*[moved(state["window"][name]) for name in PilotWindow._fields])
    running = (
        Running(*[moved(state["filter"][x]) for x in Running._fields]) if state["filter"] else None
    )
    return Carried(state["symbols"], window, [moved(x) for x in state["held"]], running)
