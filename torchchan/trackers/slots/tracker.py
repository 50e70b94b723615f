"""Takes a slot through its groups of streams, and keeps their memories."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots import group
from torchchan.trackers.slots.ageing import aged
from torchchan.trackers.slots.algebra import energy
from torchchan.trackers.slots.arrays import Shape
from torchchan.trackers.slots.fading import PRIOR, Clock
from torchchan.trackers.slots.group import Hints
from torchchan.trackers.slots.memory import CONTINUED, RESTARTED, Change
from torchchan.trackers.slots.patterns import PilotGroup, split
from torchchan.trackers.slots.turning import turned

# The memory of an allocation is dropped when so many other slots have come since.
_ABSENCE = 16


class Slot(NamedTuple):
    """What is known of a slot before it arrives.

    Attributes:
        pilots: ``[streams, symbols, subcarriers]``, 0 where a stream sends none.
        data: The cells in which every stream sends data, ``[symbols, subcarriers]``.
        tones: The rising index of each subcarrier.
    """

    pilots: Tensor
    data: Tensor
    tones: Tensor


class Past(NamedTuple):
    """All that is kept from slot to slot. It is never changed in place.

    Attributes:
        time: Symbols so far, idle ones included.
        slots: Slots so far.
        groups: By a pattern's key, the slot in which it was last seen and its memory.
        ageing: Recent links' evidence of fading from data cells, ``[links, models]``.
        turning: Likewise, of turning and of growing as a whole, ``[2, streams, models]``.
    """

    time: int
    slots: int
    groups: dict[tuple, tuple[int, group.Remembered]]
    ageing: Tensor | None
    turning: Tensor | None

    @classmethod
    def none(cls) -> "Past":
        """Before the first slot."""
        return cls(0, 0, {}, None, None)


class SlotEstimate(NamedTuple):
    """The channels of one slot.

    Attributes:
        channel: ``[links, antennas, streams, symbols, subcarriers]``.
        variance: Its expected squared error, likewise.
        leakage: The part of that which other streams cause, with 1 for the antennas.
        change: How the slot follows on the last, with fields ``[links, streams]``.
        grouping: The finest precoding groups of any band, as a row of ``GROUPINGS``, likewise.
    """

    channel: Tensor
    variance: Tensor
    leakage: Tensor
    change: Change
    grouping: Tensor


def track(
    received: Tensor, noise: Tensor, slot: Slot, past: Past, array: Shape | None = None
) -> tuple[SlotEstimate, Past]:
    """Estimate the next slot.

    Args:
        received: ``[links, antennas, symbols, subcarriers]``. Cells that are not finite are
            missing, and so are all of a link whose pilots received only zeros.
        noise: The expected variance of each antenna's noise, or 0, ``[links, antennas]``.
        slot: The pilots.
        past: From the slot before.
        array: The rows and columns of the antennas, if known.
    """
    given = noise.mean(1)
    # All later stages take a link's antennas as equally noisy.
    whitening = torch.where((noise > 0).all(1, keepdim=True), (given[:, None] / noise).sqrt(), 1)
    whitening = whitening.to(received.real.dtype)[..., None, None]
    uneven = bool((whitening != 1).any())
    out, later = _around_missing(
        received * whitening if uneven else received, given, slot, past, array
    )
    if uneven:
        back = 1 / whitening[..., None]
        out = out._replace(channel=out.channel * back, variance=out.variance * back.square())
    return out, later


def _around_missing(
    received: Tensor, given: Tensor, slot: Slot, past: Past, array: Shape | None
) -> tuple[SlotEstimate, Past]:
    """Links that lack other pilots than the rest are estimated apart, with no memory."""
    wanted = (slot.pilots != 0).any(0)
    cells = received[..., wanted]
    present = cells.isfinite()
    present &= (present & (cells != 0)).any(-1, keepdim=True).any(1, keepdim=True)
    if present.all():
        return _complete(received, given, slot, past, array)

    def only(kept: Tensor) -> Slot:
        return slot._replace(pilots=slot.pilots * wanted.masked_scatter(wanted, kept))

    common = present.any(1).any(0)
    broken = (present != common).any(-1).any(-1)
    # Noise keeps such a link's place in the batch, and is evidence for nothing.
    filler = torch.randn(
        received.shape[1:],
        dtype=received.dtype,
        generator=torch.Generator().manual_seed(past.slots),
    )
    cleaned = torch.where(received.isfinite(), received, 0)
    filled = torch.where(broken[:, None, None, None], filler, cleaned)
    out, later = _complete(filled, torch.where(broken, 1, given), only(common), past, array)
    out.change.kind[broken] = RESTARTED
    links, antennas = broken[:, None].expand(present.shape[:2]).nonzero().T
    masks, kind = present[links, antennas].unique(dim=0, return_inverse=True)
    for place, mask in enumerate(masks):
        link, antenna = links[kind == place], antennas[kind == place]
        alone = _complete(cleaned[link, antenna, None], given[link], only(mask), Past.none(), None)[
            0
        ]
        out.channel[link, antenna], out.variance[link, antenna] = (part[:, 0] for part in alone[:2])
    return out, later


def _complete(
    received: Tensor,
    given: Tensor,
    slot: Slot,
    past: Past,
    array: Shape | None,
    hints: Hints | None = None,
) -> tuple[SlotEstimate, Past]:
    """A stream with no pilots gets the estimate 0 and the variance 1.

    ``hints`` are what a first pass through this slot has found.
    """
    (links, antennas, symbols, _), streams = received.shape, len(slot.pilots)
    channel = received.new_zeros(links, antennas, *slot.pilots.shape)
    variance = torch.ones(channel.shape, dtype=channel.real.dtype)
    leakage = torch.zeros_like(variance[:, :1])
    change = Change(*(part.view(links, streams) for part in Change.restart(links * streams)))
    grouping = torch.zeros_like(change.kind)
    clock = Clock.of_slot(symbols, past.time, past.slots)
    groups = {key: kept for key, kept in past.groups.items() if past.slots - kept[0] <= _ABSENCE}
    patterns: list[PilotGroup] = split(slot.pilots, slot.tones) if links else []
    noise, assumed = torch.zeros_like(given), given.new_full((links, streams), math.nan)
    for pattern in patterns:
        cells = received[:, :, pattern.symbols[:, None], pattern.columns]
        kept = groups[pattern.key][1] if pattern.key in groups else None
        covered = pattern.occasions.shape == (1, 2)
        centroid, evidence = hints or Hints()
        centroid = centroid[:, pattern.streams] if covered and centroid is not None else None
        found, level, kept = group.estimate(
            pattern, cells, given, clock, kept, array, Hints(centroid, evidence)
        )
        groups[pattern.key], noise = (past.slots, kept), noise + level / len(patterns)
        for stream, own in zip(pattern.streams.tolist(), found, strict=True):
            for whole, part in zip((channel, variance, leakage), own[:3], strict=True):
                whole[:, :, stream, :, pattern.served] = part
            so_far = grouping[:, stream]
            finer = (own.grouping > 0) & ((own.grouping < so_far) | (so_far == 0))
            grouping[:, stream] = torch.where(finer, own.grouping, so_far)
            if covered:
                assumed[:, stream] = own.centroid
            # A stream changes as in its first band, unless another band restarts.
            if not pattern.served.start:
                for whole, part in zip(change, own.change, strict=True):
                    whole[:, stream] = part
            change.kind[own.change.kind == RESTARTED, stream] = RESTARTED
    later = past._replace(time=past.time + symbols, slots=past.slots + 1, groups=groups)
    out = SlotEstimate(channel, variance, leakage, change, grouping)
    pilot_symbols = (slot.pilots != 0).any(0).any(1).nonzero()[:, 0]
    if not patterns or pilot_symbols[-1] - pilot_symbols[0] > 1:
        return out, later

    # The pilots are all at one place, so the data cells must show how the channel moves.
    cells = received.detach().nan_to_num(0, 0, 0).to(torch.complex128)
    time, cold = float(pilot_symbols.double().mean()), (change.kind == RESTARTED).all(1)
    channel, variance = _without_false_trend(out, pilot_symbols)
    if cold.any() and (hints is None or hints.fading is None):
        mean, spread = (part[:, :, :, pilot_symbols][cold].mean(3) for part in (channel, variance))
        if old := aged(cells[cold], slot.data, mean, spread, noise[cold], time, past.ageing):
            later = later._replace(ageing=old.evidence)
            if len(pilot_symbols) > 1 and assumed.isnan().all():
                # Under the right fading, two neighbouring symbols show the channel's slope.
                evidence = given.new_zeros(links, len(PRIOR))
                evidence[cold] = (old.probability.clamp_min(1e-300) / PRIOR).log()
                past = past._replace(ageing=old.evidence)
                return _complete(received, given, slot, past, array, Hints(fading=evidence))
            channel[cold], variance[cold] = old.channel, old.variance
    # A new phase, too, hides how far the channel has turned since the last slot.
    channel, variance, turning = turned(
        cells, slot.data, channel, variance, noise, time, change.kind != CONTINUED, past.turning
    )
    out = out._replace(channel=channel, variance=variance)
    if hints is None and (centroid := _mixing(out, pilot_symbols, assumed)) is not None:
        return _complete(received, given, slot, past, array, Hints(centroid))
    return out, later._replace(turning=turning)


def _without_false_trend(out: SlotEstimate, pilot_symbols: Tensor) -> tuple[Tensor, Tensor]:
    """The channel and its variance, with the past's trend only as far as it is this channel's."""
    renewed = out.change.renewed * (out.change.kind != RESTARTED)
    renewed = renewed.to(out.variance.dtype)[:, None, :, None, None]
    trend = out.channel - out.channel[:, :, :, pilot_symbols].mean(3, keepdim=True)
    variance = out.variance + renewed * (1 - renewed) * energy(trend.detach())
    return out.channel - renewed * trend, variance


def _mixing(out: SlotEstimate, pair: Tensor, assumed: Tensor) -> Tensor | None:
    """Each stream's turn between a ``pair`` of symbols, if that has spoilt their cover code.

    One pair cannot show the turn, but the data cells or the past may have. ``assumed``
    ``[links, streams]`` is the one under which the streams were parted, or NaN without such a code.
    """
    if assumed.isnan().all():
        return None
    first, second = out.channel.detach()[:, :, :, pair].unbind(3)
    rate = (second * first.conj()).sum((1, 3)).angle().double() / (2 * math.pi)
    leaked = (math.pi * (rate - assumed)).square().nan_to_num(0) * energy(first).mean((1, 3))
    stated = out.variance[:, :, :, pair].mean((1, 3, 4))
    return rate if (leaked.amax(1) > stated.amin(1)).any() else None
