"""``IMMTracker`` on line arrays, beside a genie that knows every ray's delay, angle and power."""

import itertools
import math
import time

import numpy as np
import torch
from scipy.special import j0

from benchmarks.measuring import duration, table
from torchchan import IMMTracker

TONES, COMB, SYMBOLS, SCORED, DOPPLER, NOISE = 288, 4, 300, 150, 0.005, 0.1


def _rays(antennas: int, spread: float, random: np.random.Generator) -> np.ndarray:
    """Each ray's response ``[rays, antennas, tones]``: 12 paths of 8, from three directions."""
    delays = random.exponential(300e-9 * 30e3, 12)
    powers = np.exp(-delays / delays.mean() / 2)
    degrees = random.uniform(-60, 60, 3)[np.arange(12) % 3, None]
    angles = np.deg2rad(degrees + spread * random.standard_normal((12, 8)))
    steering = np.exp(1j * math.pi * np.sin(angles)[..., None] * np.arange(antennas))
    ramps = np.exp(-2j * math.pi * (delays - delays.min())[:, None] * np.arange(TONES))
    ramps *= np.sqrt(powers / powers.sum() / 8)[:, None]
    return (steering[..., None] * ramps[:, None, None]).reshape(-1, antennas, TONES)


def _genie(rays: np.ndarray, in_time: np.ndarray) -> float:
    """The causal LMMSE estimator's error on the pilot tones, amid the scored symbols."""
    seen, now = rays[..., ::COMB].reshape(len(rays), -1), SYMBOLS - SCORED // 2
    power = np.linalg.eigvalsh(seen @ seen.conj().T).clip(0)
    time_power, vectors = np.linalg.eigh(in_time[:now, :now])
    signal = time_power.clip(0)[:, None] * power
    return float((vectors[-1] ** 2 @ (NOISE * signal / (NOISE + signal))).sum() / seen.shape[1])


def arrays(runs: int = 2) -> None:
    """IMMTracker on line arrays at 10 dB, with paths from three directions"""
    in_time = j0(2 * math.pi * DOPPLER * (np.arange(SYMBOLS)[:, None] - np.arange(SYMBOLS)))
    power, vectors = np.linalg.eigh(in_time)
    known, rows = torch.arange(TONES) % COMB == 0, []
    for antennas, spread in itertools.product((8, 32), (0, 3)):
        gaps, apart, stated, seconds = [], [], [], 0.0
        for seed in range(100, 100 + runs):
            random = np.random.default_rng(seed)
            rays = _rays(antennas, spread, random)
            white = random.standard_normal((SYMBOLS, 2 * len(rays))).view(complex) / math.sqrt(2)
            gains = (vectors * np.sqrt(power.clip(0))) @ white
            channel = torch.from_numpy(np.tensordot(gains, rays, 1)).cfloat().transpose(0, 1)
            noise = torch.randn(
                channel.shape, dtype=channel.dtype, generator=torch.Generator().manual_seed(seed)
            )
            received, start = channel + math.sqrt(NOISE) * noise, time.process_time()
            out = IMMTracker(antenna_axes=1)(received, known)
            seconds += time.process_time() - start
            # Four antennas share their statistics, but their correlation is not looked for.
            plain = IMMTracker(antenna_axes=1)(received[:4], known)
            error, plain_error = (
                float((x - channel[: len(x)])[:, -SCORED:].abs().square().mean())
                for x in (out.channel, plain.channel)
            )
            bound = _genie(rays, in_time)
            gaps.append(10 * math.log10(error / bound))
            apart.append(10 * math.log10(plain_error / bound))
            stated.append(10 * math.log10(out.variance[:, -SCORED:].mean() / error))
        values = np.mean(gaps), max(gaps), np.mean(stated), np.mean(apart)
        rows.append(
            [antennas, f"{spread}°", *(f"{x:.1f}" for x in values), duration(seconds / runs)]
        )
    gap = ["Gap to the genie (dB)", "Worst run", "Stated less real", "Gap without the correlation"]
    table(["Antennas", "Angular spread", *gap, "A run"], rows)
