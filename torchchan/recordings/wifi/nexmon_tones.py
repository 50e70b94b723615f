"""Finds which of Nexmon's FFT bins hold a channel. No header says what kind of frame was heard."""

from functools import cache

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi.tones import LEGACY, VHT, TonePlan

FRAMES = {64: VHT[20], 128: VHT[40], 256: VHT[80]}


def find_plan(contents: Contents, streams: int) -> TonePlan:
    """Mark the bins that hold a channel; the chips fill the others with noise or with junk."""
    bins = contents.received.shape[1]
    frames = np.moveaxis(contents.received[contents.kept][:2048], 1, -1).reshape(-1, bins)
    frames = frames[np.isfinite(frames).all(-1)]
    rising, filled = np.fft.fftshift(frames, -1), _filled(frames)
    frame, tones = FRAMES[filled.stop - filled.start], np.arange(bins) - bins // 2
    from_centre = np.arange(bins) - (filled.start + filled.stop) // 2
    allowed = np.isin(from_centre, frame.tones) & np.isin(tones, FRAMES[bins].tones)
    allowed &= rising.any(0)
    if len(frames) >= 8:
        stuck = (rising[1:] == rising[:-1]).mean(0) > 0.9
        allowed &= ~stuck | stuck[allowed].all()

    # Older frames leave gaps that newer ones fill. Medians pass over the sender's rotation.
    smooth = _smoothness(rising).mean(0)
    inner = allowed & np.roll(allowed, 1) & np.roll(allowed, -1)
    legacy = _legacy(bins)
    core, gaps = smooth[inner & legacy], smooth[inner & ~legacy]
    used = allowed if gaps.size and np.median(gaps) > 0.85 * np.median(core) else allowed & legacy
    # 802.11ac trains all streams' pilots with one sequence, so they show no stream's channel.
    pilots = used & np.isin(from_centre, frame.pilots)
    if streams > 1 or _stand_out(rising, pilots & inner, used & inner):
        used &= ~pilots
        contents.notes.append("The frames have several streams, so their pilot tones are left out.")
    contents.notes.append(
        f"{used.sum()} of the {bins} bins carry a signal; the rest come back as 0."
    )
    return TonePlan(np.fft.ifftshift(tones), np.fft.ifftshift(used))


def band(csi: np.ndarray) -> str:
    """Words for the part of the channel that frames ``[frames, bins]`` fill."""
    filled, bins = _filled(csi), csi.shape[-1]
    width = f"{(filled.stop - filled.start) * 20 // 64} MHz"
    centre = (filled.start + filled.stop - bins) * 10 // 64
    return f"{width} (at {centre:+} MHz)" if centre else width


def roughness(csi: np.ndarray) -> float:
    """Near 0 for a channel's bins, and near 1 for noise."""
    return 1 - _smoothness(np.fft.fftshift(csi))[_legacy(len(csi))].mean()


@cache
def never_used(bins: int) -> np.ndarray:
    """The bins, in FFT order, that no frame fills."""
    return np.fft.ifftshift(~np.isin(np.arange(bins) - bins // 2, FRAMES[bins].tones))


def _smoothness(csi: np.ndarray) -> np.ndarray:
    """Near 1 where a tone's phase lies in line with its neighbours', and 0 on average in noise."""
    phase = np.angle(csi)
    return np.cos(np.roll(phase, 1, -1) + np.roll(phase, -1, -1) - 2 * phase) * (csi != 0)


def _stand_out(rising: np.ndarray, some: np.ndarray, among: np.ndarray) -> bool:
    """Whether ``some`` tones differ from their neighbours far more than tones usually do."""
    bends = np.abs(np.roll(rising, 1, -1) * np.roll(rising, -1, -1) - rising**2).mean(0)
    bends /= np.square(np.abs(rising)).mean(0) + 1
    return bool(some.any() and np.median(bends[some]) > max(4 * np.median(bends[among]), 0.2))


@cache
def _legacy(bins: int) -> np.ndarray:
    """The tones, in rising order, that every kind of frame fills in each 20 MHz."""
    return np.isin(np.arange(bins) % 64 - 32, LEGACY.tones)


def _filled(csi: np.ndarray) -> slice:
    """The 20, 40 or 80 MHz of the rising bins that frames ``[frames, bins]`` fill."""
    rising = np.fft.fftshift(np.nan_to_num(csi), -1)
    legacy = _legacy(csi.shape[-1])
    level = np.median(np.abs(rising[:, legacy]).mean(0).reshape(-1, 52), -1)
    smooth = _smoothness(rising)[:, legacy].mean(0).reshape(-1, 52).mean(-1)
    filled = (level >= 0.1 * level.max()) & ((smooth > 0.5 * smooth.max()) | (smooth.max() < 0.5))
    low, high = np.flatnonzero(filled if filled.any() else level >= 0)[[0, -1]]
    width = next(width for width in (1, 2, 4) if low // width == high // width)
    return slice(64 * (low // width) * width, 64 * (low // width + 1) * width)
