"""``IMMTracker`` by itself."""

import math
import multiprocessing
import time

import torch

from benchmarks.measuring import duration, peak_megabytes, table
from torchchan import IMMTracker
from torchchan.channels import tdl_channel
from torchchan.ofdm import Link


def _stream(runs: int, antennas: int, symbols: int, width: int, chunk: int) -> tuple[float, ...]:
    """The tracker's seconds, the process's peak megabytes, and the NMSE of the last chunk."""
    prefix = math.ceil(0.08 * width) + 1
    channel = tdl_channel(
        "C", 300e-9, speed=30, carrier_frequency=3.5e9, subcarrier_spacing=30e3,
        subcarriers=width, prefix=prefix,
    )  # fmt: skip
    link = Link(width, prefix, antennas=antennas, snr=15)
    frame = link(channel, runs, symbols, torch.Generator().manual_seed(0))
    tracker, state = IMMTracker(antenna_axes=2 if antennas > 1 else 0), None
    tracker(frame.received[..., :2, :8], frame.known[..., :2, :8])
    start = time.process_time()
    for cells in zip(frame.received.split(chunk, -2), frame.known.split(chunk, -2), strict=True):
        out = tracker(*cells, state)
        state = out.state
    seconds = time.process_time() - start
    error = (out.channel - frame.channel[..., -out.channel.shape[-2] :, :]).abs().square().mean()
    peak = peak_megabytes()
    return seconds, peak, 10 * math.log10(error)


def tracker() -> None:
    """IMMTracker on TDL-C with a pilot on every fourth subcarrier"""
    cases = [
        (1, 1, 1400, 72, 1),
        (1, 1, 1400, 72, 140),
        (1, 1, 14000, 72, 140),
        (10, 1, 1400, 72, 140),
        (1, 10, 1400, 72, 140),
        (1, 1, 1400, 720, 140),
        (1, 4, 280, 3276, 14),
    ]
    rows = []
    # A process for each case, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in cases:
            seconds, peak, error = pool.apply(_stream, case)
            each = duration(seconds / math.prod(case[:3]))
            rows.append([*case, duration(seconds), each, f"{peak:.0f} MB", f"{error:.1f} dB"])
    shape = ["Batch", "Antennas", "Symbols", "Subcarriers", "Symbols a call"]
    table([*shape, "Time", "For one antenna's symbol", "Process peak", "NMSE"], rows)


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
