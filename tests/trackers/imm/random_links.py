"""Seeded random links with up to three everyday faults at once."""

import math

import numpy as np
import torch

from torchchan import channels, ofdm
from torchchan.ofdm import Frame, Link, Pilots

LINK_FAULTS = ("clock", "timing_steps", "agc", "phase_noise", "slot_phase", "spur", "narrowband")
LINK_FAULTS += ("neighbour", "bursts", "colliding_pilots", "impulses", "dropouts")
CHANNEL_FAULTS = ("birth", "blockage", "clusters")
PATTERNS = ("comb", "block", "slot", "paired", "scattered")


def random_link(seed: int, runs: int = 1, symbols: int = 280) -> tuple[Frame, str]:
    """A frame ``[runs, symbols, tones]`` with no guards, and a line that describes it.

    The pilots always resolve the delays and the Doppler. Births and blockage come in the third
    quarter of the run.
    """
    random = np.random.default_rng(seed)
    tones, snr = 12 * int(random.integers(4, 31)), round(random.uniform(10, 30), 1)
    pattern = PATTERNS[seed % len(PATTERNS)]
    chosen = random.choice([*LINK_FAULTS, *CHANNEL_FAULTS], random.integers(4), replace=False)
    faults = [str(fault) for fault in chosen]
    prefix = math.ceil(tones / 12)
    impairments = [_impairment(fault, tones, random) for fault in faults if fault in LINK_FAULTS]
    link = Link(tones, prefix, _pilots(pattern, random), snr=snr, impairments=impairments)
    channel = _channel(faults, prefix, symbols, random)
    frame = link(channel, runs, symbols, torch.Generator().manual_seed(seed))
    parts = [*impairments, *channel.events, *["clusters"] * ("clusters" in faults)]
    return frame, (
        f"seed {seed}: {pattern} pilots, {tones} tones, {snr} dB, {len(channel.delays)} paths, "
        f"Doppler {channel.truth()['doppler']:.2g}; {', '.join(map(str, parts)) or 'no fault'}"
    )


def _pilots(pattern: str, random: np.random.Generator) -> Pilots:
    return {
        "comb": Pilots(spacing=int(random.choice([2, 3, 4, 6]))),
        "block": Pilots(spacing=1, period=int(random.choice([4, 7]))),
        "slot": Pilots(spacing=2, period=14, symbols=(2, 11)),
        "paired": Pilots(spacing=6, width=2, period=14, symbols=(2, 11)),
        "scattered": Pilots(spacing=6, stagger=3, period=7, symbols=(0, 4)),
    }[pattern]


def _impairment(fault: str, tones: int, random: np.random.Generator):
    def between(low: float, high: float) -> float:
        return round(random.uniform(low, high), 2)

    def band(width: int) -> tuple[int, int]:
        lowest = int(random.integers(tones - width + 1)) - tones // 2
        return lowest, lowest + width - 1

    period = int(random.integers(50, 150))
    return {
        "clock": ofdm.ClockOffset(between(-25, 25), follow=bool(random.integers(2))),
        "timing_steps": ofdm.TimingSteps(between(0.25, 1), period),
        "agc": ofdm.GainSteps(between(2, 6), period),
        "phase_noise": ofdm.PhaseNoise(between(0.5, 5)),
        "slot_phase": ofdm.SlotPhase(14),
        "spur": ofdm.Spur(between(-5, 5)),
        "narrowband": ofdm.Interference(between(-10, 0), band=band(max(3, tones // 24))),
        "neighbour": ofdm.Interference(between(8, 15), "noise", band(tones // 3)),
        "bursts": ofdm.Interference(between(8, 15), "noise", None, 0.33, 14, tones // 6),
        "colliding_pilots": ofdm.CollidingPilots(between(-20, -10)),
        "impulses": ofdm.Interference(between(0, 10), rate=0.02),
        "dropouts": ofdm.Dropouts(0.02, 2),
    }[fault]


def _channel(
    faults: list[str], prefix: int, symbols: int, random: np.random.Generator
) -> channels.FadingChannel:
    def onset() -> tuple[int, int]:
        return int(symbols * random.uniform(0.5, 0.75)), int(random.choice([0, 10, 50]))

    paths, longest = int(random.integers(2, 13)), prefix * random.uniform(0.2, 0.85)
    delays = np.sort(random.uniform(0, longest, paths))
    powers = np.exp(-3 * delays / longest)
    powers /= powers.sum()
    events = []
    if "birth" in faults:
        events.append(channels.PathBirth(paths, *onset()))
        delays, powers = np.append(delays, random.uniform(0, prefix)), np.append(powers, 0.25)
    if "blockage" in faults:
        at, ramp = onset()
        events.append(channels.Blockage(at, round(random.uniform(10, 20), 1), ramp))
    return channels.FadingChannel(
        math.exp(random.uniform(math.log(0.001), math.log(0.015))),
        delays,
        powers,
        normalize=False,
        angles=random.uniform(0, 180, len(delays)) if "clusters" in faults else None,
        angle_spread=random.uniform(1, 5),
        events=events,
    )
