"""The trackers by themselves, on wide, long and large work."""

import math
import multiprocessing
import time

import torch

from benchmarks.measuring import duration, peak_megabytes, ratio, table
from torchchan import HybridTracker, IMMTracker
from torchchan.channels import tdl_channel
from torchchan.ofdm import Link


@torch.no_grad()
def _stream(
    kind: type, runs: int, antennas: int, symbols: int, width: int, chunk: int
) -> tuple[float, ...]:
    """The tracker's seconds, the rise of the process's peak megabytes, and the last NMSE."""
    prefix = math.ceil(0.08 * width) + 1
    channel = tdl_channel(
        "C", 300e-9, speed=30, carrier_frequency=3.5e9, subcarrier_spacing=30e3,
        subcarriers=width, prefix=prefix,
    )  # fmt: skip
    link = Link(width, prefix, antennas=antennas, snr=15)
    frame = link(channel, runs, symbols, torch.Generator().manual_seed(0))
    tracker, state = kind(antenna_axes=2 if antennas > 1 else 0), None
    tracker(frame.received[..., :2, :8], frame.known[..., :2, :8])
    start, before = time.process_time(), peak_megabytes()
    for cells in zip(frame.received.split(chunk, -2), frame.known.split(chunk, -2), strict=True):
        out = tracker(*cells, state)
        state = out.state
    seconds = time.process_time() - start
    error = (out.channel - frame.channel[..., -out.channel.shape[-2] :, :]).abs().square().mean()
    return seconds, peak_megabytes() - before, 10 * math.log10(error)


def tracker() -> None:
    """The trackers at ten times the work, on TDL-C with a pilot on every fourth subcarrier"""
    cases = {
        "280 symbols of 72 subcarriers": (1, 1, 280, 72),
        "10 × batch": (10, 1, 280, 72),
        "10 × antennas": (1, 10, 280, 72),
        "10 × symbols": (1, 1, 2800, 72),
        "10 × subcarriers": (1, 1, 280, 720),
    }
    rows = []
    # A process for each case, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for kind in (IMMTracker, HybridTracker):
            found = [pool.apply(_stream, (kind, *case, 140)) for case in cases.values()]
            for name, (seconds, peak, error) in zip(cases, found, strict=True):
                cost = duration(seconds), ratio(seconds / found[0][0]), f"{peak:.0f} MB"
                rows.append([f"`{kind.__name__}`", name, *cost, f"{error:.1f}"])
    table(["Tracker", "Work", "Time", "Ratio", "Rise in peak memory", "NMSE (dB)"], rows)


def endurance() -> None:
    """A million symbols of one stream: 32 subcarriers, Doppler 0.02, 15 dB, 20 ppm"""
    generator, chunk = torch.Generator().manual_seed(0), 2000
    # Three paths of 256 sinusoids each, which can be evaluated at any time.
    shifts = 0.02 * torch.rand(256, 3, generator=generator).double().mul(2 * math.pi).cos()
    gains = torch.randn(256, 3, dtype=torch.complex128, generator=generator) / math.sqrt(3 * 256)
    ramps = torch.exp(-2j * math.pi * torch.tensor([[0.2], [1.1], [2.7]]) * torch.arange(32) / 32)
    waves = torch.exp(2j * math.pi * torch.arange(chunk)[:, None, None] * shifts)
    known, imm, state, errors, rows = torch.arange(32) % 4 == 0, IMMTracker(), None, [], []
    for begin in range(0, 1_000_000, chunk):
        taps = (waves * (gains * torch.exp(2j * math.pi * begin * shifts))).sum(1)
        # The clock runs 20 ppm off, and the FFT window follows it by whole samples.
        delay = (32 * 20e-6 * torch.arange(begin, begin + chunk).double()[:, None] + 0.5) % 1 - 0.5
        drift = torch.exp(-2j * math.pi * delay * (torch.arange(32) - 16) / 32)
        channel = taps.to(ramps.dtype) @ ramps * drift.to(ramps.dtype)
        noise = torch.randn(channel.shape, dtype=channel.dtype, generator=generator)
        out = imm(channel + 10**-0.75 * noise, known, state)
        state = out.state
        errors.append(float((out.channel - channel).abs().square().mean()))
        if len(errors) == 100:
            peak = peak_megabytes()
            mean, worst = (10 * math.log10(e) for e in (sum(errors) / 100, max(errors)))
            rows.append([f"{begin + chunk:,}", f"{mean:.2f}", f"{worst:.2f}", f"{peak:.0f} MB"])
            errors.clear()
    table(["Up to symbol", "NMSE (dB)", "Worst 2,000 symbols (dB)", "Process peak"], rows)
