"""Write frames of a made-up site, to try ``train.py data=FILE`` on.

python scripts/make_site.py street street.npz --frames 600 --seed 0
"""

import argparse
from typing import NamedTuple

import numpy as np
import torch

from torchchan.ofdm import Pilots

SYMBOLS = 64


class Site(NamedTuple):
    """Each path is a delay in samples, a power in dB, and its Gaussian spectrum's centre and width.

    A frame scales all Dopplers by a draw from ``speeds`` and has an SNR from ``snr``. Bursts start
    at ``rate`` a symbol, last ``length`` symbols and cover ``band`` of the subcarriers.
    """

    subcarriers: int
    pilots: Pilots
    paths: list[tuple[float, float, float, float]]
    speeds: tuple[float, float]
    snr: tuple[float, float]
    rate: float
    length: int
    band: float
    burst_db: float


class Secrets(NamedTuple):
    """What only a genie knows: each frame's speed, and each cell's noise variance."""

    speed: np.ndarray
    noise: np.ndarray


SITES = {
    "street": Site(
        64,
        Pilots(4),
        [
            (0.3, 0, 0.031, 0.002),
            (1.8, -2, -0.018, 0.004),
            (4.4, -4, 0.052, 0.003),
            (7.1, -7, -0.044, 0.006),
            (10.6, -9, 0.008, 0.002),
        ],
        speeds=(1, 1),
        snr=(10, 10),
        rate=0.05,
        length=1,
        band=1.0,
        burst_db=20,
    ),
    "factory": Site(
        96,
        Pilots(6, stagger=3),
        [(0.9 * path, -0.8 * path, 0.012 * np.sin(2.0 * path), 0.008) for path in range(14)],
        speeds=(0.5, 1.5),
        snr=(8, 20),
        rate=0.04,
        length=3,
        band=0.3,
        burst_db=20,
    ),
    "hall": Site(
        48,
        Pilots(1),
        [(0.0, 0, 0.0, 0.0005), (1.4, -3, 0.0, 0.01), (2.3, -5, 0.0, 0.02), (5.7, -8, 0.0, 0.015)],
        speeds=(1, 1),
        snr=(5, 5),
        rate=0.08,
        length=1,
        band=1.0,
        burst_db=12,
    ),
}


def responses(site: Site) -> np.ndarray:
    """Of the paths, for gains of unit variance, ``[paths, subcarriers]``."""
    delay, decibels, _, _ = np.array(site.paths).T
    power = 10 ** (decibels / 10) / (10 ** (decibels / 10)).sum()
    tone = np.arange(site.subcarriers) - site.subcarriers // 2
    return np.sqrt(power)[:, None] * np.exp(-2j * np.pi * np.outer(delay, tone) / len(tone))


def draw(site: Site, frames: int, seed: int) -> tuple[dict[str, np.ndarray], Secrets]:
    """The arrays of a file, and what else was drawn."""
    random = np.random.default_rng(seed)

    def gaussian(*shape: int) -> np.ndarray:
        return random.normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)

    _, _, centre, width = np.array(site.paths).T
    time, steering, speeds = np.arange(SYMBOLS), responses(site), np.empty(frames)
    channel = np.empty((frames, SYMBOLS, site.subcarriers), complex)
    for index, frame in enumerate(channel):
        shifts = random.normal(centre, width, (32, len(centre)))
        speeds[index] = random.uniform(*site.speeds)
        shifts *= speeds[index]
        waves = gaussian(*shifts.shape) * np.exp(2j * np.pi * time[:, None, None] * shifts)
        frame[:] = waves.sum(1) / np.sqrt(len(shifts)) @ steering

    hit = np.zeros(channel.shape, bool)
    covered = round(site.band * site.subcarriers)
    for frame, start in np.argwhere(random.random((frames, SYMBOLS)) < site.rate):
        low = random.integers(site.subcarriers - covered + 1)
        hit[frame, start : start + site.length, low : low + covered] = True
    noise_db = site.burst_db * hit - random.uniform(*site.snr, (frames, 1, 1))
    sent = np.exp(0.5j * np.pi * (random.integers(4, size=channel.shape) + 0.5))
    arrays = {
        "received": channel * sent + 10 ** (noise_db / 20) * gaussian(*channel.shape),
        "known": sent * site.pilots.mask(torch.arange(SYMBOLS), site.subcarriers).numpy(),
        "channel": channel,
    }
    arrays = {name: array.astype(np.complex64) for name, array in arrays.items()}
    return arrays, Secrets(speeds, 10 ** (noise_db / 10))


def simulate(site: Site, frames: int, seed: int) -> dict[str, np.ndarray]:
    return draw(site, frames, seed)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", choices=SITES)
    parser.add_argument("file")
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--blind", action="store_true", help="leave the true channel out")
    options = parser.parse_args()
    arrays = simulate(SITES[options.site], options.frames, options.seed)
    if options.blind:
        del arrays["channel"]
    np.savez(options.file, **arrays)
