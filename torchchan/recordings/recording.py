"""A file's arrays in the trackers' axis order, and the way back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchchan.recordings.alignment import has_own_offsets
from torchchan.recordings.contents import MASKS, SUBCARRIER_LIMIT, Contents, check_size, spell
from torchchan.recordings.doubts import is_in_fft_order

RANK = {"batch": 0, "antenna": 1, "time": 2, "subcarrier": 3, "tap": 3}
JUMP_SYMBOLS = 4096


@dataclass(frozen=True)
class FileLayout:
    """The steps from a file's array to a tracker's grid, each of which can be undone.

    Attributes:
        shape: The file's shape.
        padded: That shape, with a last axis of 1 if it has none for frequency or for time.
        order: The axes of ``padded`` in the grid's order.
        taps: Whether the file holds delay taps.
        columns: The file's position for each subcarrier of the grid, unless they are the same.
        slots: The grid's symbol for each position in the file, unless they are the same.
        kept: Which of those positions enter the grid.
        rotation: A factor that the file has and the grid has not.
    """

    shape: tuple[int, ...]
    padded: tuple[int, ...]
    order: tuple[int, ...]
    taps: bool
    columns: np.ndarray | None
    slots: np.ndarray | None
    kept: np.ndarray | None
    rotation: np.ndarray | None = None

    def to_grid(self, values: np.ndarray) -> Tensor:
        """Rearrange an array with as many axes as the file's; those of length 1 broadcast."""
        grid = torch.from_numpy(values).reshape(values.shape + self.padded[len(self.shape) :])
        grid = grid.expand(self.padded).permute(self.order)
        if self.taps:
            # The unitary transform leaves white noise white, and of the same variance.
            grid = torch.fft.fftshift(torch.fft.fft(grid, norm="ortho"), dim=-1)
        if self.columns is not None:
            grid = grid[..., self.columns]
        if self.slots is not None:
            shape = (*grid.shape[:-2], int(self.slots[-1]) + 1, grid.shape[-1])
            check_size("the recording with its lost symbols", shape, grid.itemsize)
            kept = slice(None) if self.kept is None else self.kept
            spread = grid.new_full(shape, torch.nan)
            spread[..., self.slots[kept], :] = grid[..., kept, :]
            grid = spread
        return grid

    def to_file(self, grid: Tensor) -> np.ndarray:
        if self.slots is not None:
            grid = grid[..., self.slots, :]
        if self.columns is not None:
            wide = grid.new_zeros(*grid.shape[:-1], self.padded[self.order[-1]])
            wide[..., self.columns] = grid
            grid = wide
        if self.taps:
            grid = torch.fft.ifft(torch.fft.ifftshift(grid, dim=-1), norm="ortho")
        values = grid.numpy(force=True).transpose(np.argsort(self.order)).reshape(self.shape)
        return values if self.rotation is None else values * self.rotation


@dataclass(frozen=True)
class Recording:
    """A file, ready for a tracker.

    The tensors share one shape, ``[batch..., antenna..., symbols, subcarriers]``, in rising
    frequency. Symbols are evenly spaced: one that was lost is a row of NaN.

    Attributes:
        received: Received cells, or noisy channel estimates. NaN is missing.
        known: The pilots, 0 elsewhere; 1 everywhere for channel estimates.
        sent: All sent symbols, 0 where unknown, if the file has them. Never for a tracker's eyes.
        channel: The true channel, if the file has it. Never for a tracker's eyes.
        antenna_axes: How many of the axes before the symbols are antennas.
        tones: The subcarriers' indices, or ``None`` if they are consecutive.
        align: Whether each symbol has its own gain, phase and timing offset.
        symbol_period: In seconds, if the file or the caller gives it.
        format: The name of the file's format.
        notes: Sentences that say what was read and how each axis was taken.
        hidden: The cells to keep from a tracker and to score it on, if the file has such a mask.
            ``received`` and ``known`` still hold them.
        scored: The cells that count in the scores, if the file has such a mask.
        prefix_ratio: The prefix over the FFT size, if the link or the caller gives it.
        doubts: Those of the notes that say what may have been misread. ``read`` warns of each.
    """

    received: Tensor
    known: Tensor
    sent: Tensor | None
    channel: Tensor | None
    antenna_axes: int
    tones: tuple[int, ...] | None
    align: bool
    symbol_period: float | None
    format: str
    notes: tuple[str, ...]
    _layout: FileLayout = field(repr=False)
    hidden: Tensor | None = None
    scored: Tensor | None = None
    prefix_ratio: float | None = None
    doubts: tuple[str, ...] = ()

    def restore(self, estimate: Tensor) -> np.ndarray:
        """Return a grid of ``received``'s shape in the file's own shape and axis order.

        Taps come back as taps, and a log's null tones as 0.
        """
        if estimate.shape != self.received.shape:
            raise ValueError(
                f"estimate has shape {tuple(estimate.shape)}, but the recording has "
                f"{tuple(self.received.shape)}"
            )
        return self._layout.to_file(estimate)


def arrange(
    contents: Contents,
    axes: Sequence[str] | None,
    tones: Sequence[int] | str | None,
    align: bool | None,
) -> Recording:
    """Turn a file's contents into a recording. The user's options outrank the format's."""
    values, notes = contents.received, list(contents.notes)
    if values.size == 0 or values.ndim == 0:
        raise ValueError(f"the array is empty or a single number: shape {spell(values.shape)}")
    undecided = align is None and not contents.align and contents.known is None
    align = contents.align if align is None else align
    names = _axis_names(contents, axes, notes)
    names += [name for name in ("time", "subcarrier") if RANK[name] not in map(RANK.get, names)]
    padded = values.shape + (1,) * (len(names) - values.ndim)
    if align and min(size for size, name in zip(padded, names, strict=True) if RANK[name] == 3) < 3:
        raise ValueError("align=true needs 3 subcarriers or more, or the offsets are all there is")
    if align:
        _separate_jumping_antennas(values.reshape(padded), names, contents, notes)
    order = tuple(sorted(range(len(names)), key=lambda axis: RANK[names[axis]]))
    taps = "tap" in names
    if taps and (contents.known is not None or tones is not None):
        raise ValueError("delay taps go with neither 'known' nor tones=, which are for subcarriers")
    if taps and any(getattr(contents, role) is not None for role in MASKS):
        raise ValueError("delay taps go with neither 'hidden' nor 'scored', which mark subcarriers")

    # What a format says about its rows and columns holds only while they keep their meaning.
    upright = names[0] == (contents.axes or ["time"])[0] and not taps
    own_tones = contents.tones if upright else contents.slots if names[0] == "subcarrier" else None
    columns, indices = _columns(
        padded[order[-1]], own_tones if tones is None else tones, contents.used if upright else None
    )
    slots = contents.slots if names[0] == "time" else None
    layout = FileLayout(
        values.shape, padded, order, taps, columns, slots, contents.kept, contents.rotation
    )
    received = layout.to_grid(values)
    if undecided and has_own_offsets(received, indices):
        note = (
            "Its phase is random from symbol to symbol, so it is aligned; align=false stops that."
        )
        return arrange(replace(contents, notes=[*contents.notes, note]), axes, tones, True)
    grids = {
        role: layout.to_grid(_broadcastable(role, array, values, names))
        for role in ("known", "sent", "channel", *MASKS)
        if (array := getattr(contents, role)) is not None
    }
    if "known" not in grids:
        _mark_blanks(received, notes)
    known = grids.get("known", received.new_ones(()).expand(received.shape))
    _check_pilots(received, known)
    hidden, scored = (grids[role] == 1 if role in grids else None for role in MASKS)
    _check_masks(received, known, hidden, scored, notes)

    doubts = list(contents.doubts)
    if axes is None and contents.axes is None and received.shape[-1] == 1 < received.shape[-2]:
        doubts.append(_one_column_doubt(values.shape))
    if tones is None and own_tones is None and not taps and is_in_fft_order(received, known):
        doubts.append(
            "Its subcarriers look to be in FFT order (0, 1, ..., -1), which is tracked worse. "
            "If so give tones=fft, and if not tones=rising."
        )

    taken = ", ".join(f"{size} {name}" for size, name in zip(values.shape, names, strict=False))
    notes.insert(0, f"Read {contents.format}; axes: {taken}.")
    return Recording(
        received=received,
        known=known,
        sent=grids.get("sent"),
        channel=grids.get("channel"),
        antenna_axes=names.count("antenna"),
        tones=indices,
        align=align,
        symbol_period=contents.symbol_period,
        format=contents.format,
        notes=(*notes, *doubts),
        _layout=layout,
        hidden=hidden,
        scored=scored,
        prefix_ratio=contents.prefix_ratio,
        doubts=tuple(doubts),
    )


def _one_column_doubt(shape: tuple[int, ...]) -> str:
    count, rest = max(shape[-2:]), ["batch"] * (len(shape) - 2)
    as_tones, as_time = (
        ",".join([*rest, *names][: len(shape)])
        for names in (("subcarrier", "time"), ("time", "subcarrier"))
    )
    return (
        f"It is taken as {count:,} symbols of one subcarrier, but may be one symbol of {count:,} "
        f"subcarriers. Say which with axes=[{as_time}] or axes=[{as_tones}]."
    )


def _axis_names(contents: Contents, axes: Sequence[str] | None, notes: list[str]) -> list[str]:
    shape = contents.received.shape
    if axes is not None:
        names = list(axes)
        if unknown := [name for name in names if name not in RANK]:
            raise ValueError(f"axes= has {unknown[0]!r}; the names are {', '.join(RANK)}")
        if len(names) != len(shape):
            raise ValueError(f"axes= names {len(names)} axes, but the shape is {spell(shape)}")
        is_one_symbol = names in (["subcarrier"], ["tap"])
        if (
            names.count("time") + is_one_symbol != 1
            or names.count("subcarrier") + names.count("tap") > 1
        ):
            raise ValueError("axes= needs time once, and subcarrier or tap at most once")
        if contents.kept is not None and contents.axes is not None:
            own = list(contents.axes)
            if names[0] != "time" or names[own.index("subcarrier")] != "subcarrier":
                raise ValueError(f"a log's axes are [{','.join(own)}]; leave axes= out")
        return names
    if contents.axes is not None:
        return list(contents.axes)
    if len(shape) == 1:
        return ["time"]
    if contents.known is None and (shape[-2] == 1 or (len(shape) > 2 and min(shape[-2:]) <= 4)):
        example = ["time", "subcarrier", *["antenna"] * (len(shape) - 2)]
        if _is_csi(contents.received):
            notes.append("It looks like a CSI log; if its axes mean something else, give axes=.")
            return example
        example = example[::-1] if len(shape) == 2 else example
        raise ValueError(
            f"shape {spell(shape)} does not look like [..., time, subcarrier]. Name its axes from "
            f"{', '.join(RANK)}, as in axes=[{','.join(example)}]"
        )
    if shape[-1] > shape[-2] and len(shape) == 2:
        notes.append("If the rows are subcarriers and not symbols, give axes=[subcarrier,time].")
    if len(shape) > 2:
        notes.append("If the axes mean something else, such as antennas, name them with axes=.")
    return ["batch"] * (len(shape) - 2) + ["time", "subcarrier"]


def _is_csi(values: np.ndarray) -> bool:
    """Whether this is ``[packets, tones, antennas...]``, by each packet's having its own phase."""
    if values.ndim < 3 or max(values.shape[2:]) > 4:
        return False
    return has_own_offsets(torch.from_numpy(values).movedim((0, 1), (-2, -1)))


def _columns(
    count: int, tones: Sequence[int] | np.ndarray | str | None, used: np.ndarray | None
) -> tuple[np.ndarray | None, tuple[int, ...] | None]:
    """The file's columns in rising frequency and their indices, each ``None`` if plain."""
    if count > SUBCARRIER_LIMIT:
        raise ValueError(
            f"{count:,} subcarriers are past the limit of {SUBCARRIER_LIMIT:,}; check axes="
        )
    if tones is None:
        return None, None
    if isinstance(tones, str) and tones in ("fft", "rising"):
        rising = np.arange(count) - count // 2
        tones = np.fft.ifftshift(rising) if tones == "fft" else rising
    indices = np.asarray(tones if isinstance(tones, str) else list(tones))
    if indices.ndim != 1 or indices.dtype.kind not in "iuf" or (indices != indices.round()).any():
        raise ValueError("tones= must be a list of whole numbers, fft or rising")
    if len(indices) != count:
        raise ValueError(f"tones= has {len(indices)} indices for {count} subcarriers")
    if np.abs(indices).max() > SUBCARRIER_LIMIT:
        raise ValueError(f"tones= must be subcarrier indices within ±{SUBCARRIER_LIMIT:,}")
    if len(np.unique(indices)) != count:
        raise ValueError("tones= has an index twice")
    columns = np.argsort(indices)
    if used is not None:
        columns = columns[used[columns]]
    indices = indices[columns].astype(int)
    return (
        None if np.array_equal(columns, np.arange(count)) else columns,
        None if (np.diff(indices) == 1).all() else tuple(indices.tolist()),
    )


def _broadcastable(
    role: str, array: np.ndarray, received: np.ndarray, names: list[str]
) -> np.ndarray:
    """Give ``array`` the axes of ``received``: its own are the last in the grid's order."""
    ranked = sorted(range(received.ndim), key=lambda axis: RANK[names[axis]])
    if array.ndim <= received.ndim:
        shaped = np.expand_dims(array, tuple(ranked[: received.ndim - array.ndim]))
        sizes = zip(shaped.shape, received.shape, strict=True)
        if all(size in (1, full) for size, full in sizes):
            return shaped.astype(received.dtype, copy=False)
    raise ValueError(
        f"'{role}' has shape {spell(array.shape)}, which does not match the received array's "
        f"{spell(received.shape)}"
    )


def _mark_blanks(estimates: Tensor, notes: list[str]) -> None:
    """Set to NaN, in place, the symbols and subcarriers that hold filler and no measurement."""
    if estimates.shape[-1] == 1:
        return
    zero = estimates == 0
    symbols = zero.all(-1, keepdim=True)
    subcarriers = (zero | estimates.isnan()).all(-2, keepdim=True) & zero.any(-2, keepdim=True)
    subcarriers &= ~symbols.all(-2, keepdim=True)
    for blank, name in ((symbols, "symbols"), (subcarriers, "subcarriers")):
        if blank.any():
            estimates.masked_fill_(blank, torch.nan)
            count = int(blank.reshape(-1, max(blank.shape[-2:])).any(0).sum())
            notes.append(f"{count} {name} hold only zeros and count as missing.")


def _check_pilots(received: Tensor, known: Tensor) -> None:
    step = max(1, 2**18 * received.shape[-2] // received.numel())
    has_pilots = False
    for cells, pilots in zip(received.split(step, -2), known.split(step, -2), strict=True):
        is_pilot = (pilots != 0) & pilots.isfinite()
        if (is_pilot & cells.isfinite() & (cells != 0)).any():
            return
        has_pilots |= bool(is_pilot.any())
    if not has_pilots:
        raise ValueError("there are no pilots: 'known' is 0 everywhere")
    raise ValueError("there is nothing to track: every pilot or estimate is missing or 0")


def _check_masks(
    received: Tensor, known: Tensor, hidden: Tensor | None, scored: Tensor | None, notes: list[str]
) -> None:
    if hidden is not None:
        pilots = (known != 0) & known.isfinite() & received.isfinite()
        total, withheld = int(pilots.count_nonzero()), int((pilots & hidden).count_nonzero())
        if withheld == total:
            raise ValueError("'hidden' covers every pilot, which leaves nothing to track")
        notes.append(
            f"The cells in 'hidden', with {withheld:,} of the {total:,} pilots, are kept from "
            "the tracker, for scoring."
        )
    if scored is not None and not scored.any():
        raise ValueError("'scored' marks no cell")


def _separate_jumping_antennas(
    values: np.ndarray, names: list[str], contents: Contents, notes: list[str]
) -> None:
    """Rename to ``batch`` each antenna axis along which the offsets are not shared.

    Intel's receive chains lock a random quarter turn apart, and others turn with their gain stage.
    """
    time = names.index("time")
    frequency = next(axis for axis, name in enumerate(names) if RANK[name] == 3)
    rows = np.arange(values.shape[time]) if contents.kept is None else np.flatnonzero(contents.kept)
    values = np.nan_to_num(values.take(rows[:JUMP_SYMBOLS], time), posinf=0, neginf=0)
    if contents.used is not None:
        values = values.compress(contents.used, frequency)
    if values.shape[time] < 3 or values.shape[frequency] < 8 or contents.known is not None:
        return
    values /= np.abs(values).max() or 1
    for axis in [axis for axis, name in enumerate(names) if name == "antenna"]:
        antennas = np.moveaxis(values, (axis, time, frequency), (0, -2, -1))
        # Offsets that two antennas share cancel in their product.
        products = antennas[1:] * antennas[:-1].conj()
        steps = (products[..., 1:, :] * products[..., :-1, :].conj()).sum(-1)
        sizes = np.linalg.norm(products, axis=-1)
        steady = np.abs(steps) > 0.7 * sizes[..., 1:] * sizes[..., :-1]
        turns = np.angle(steps)
        wander = np.abs(np.angle(np.exp(4j * turns))) / 4
        jumps = steady & (np.abs(turns) > np.maximum(0.4, 8 * np.median(wander, -1, keepdims=True)))
        if jumps.size and (share := jumps.mean(-1).max()) > 0.005:
            names[axis] = "batch"
            notes.append(
                f"The phase between the antennas of axis {axis} jumps at {share:.0%} of the "
                "symbols, so each is tracked with offsets of its own."
            )
