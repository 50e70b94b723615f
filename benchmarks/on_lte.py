"""``IMMTracker`` on LTE's ports, apart and together."""

import math

import torch
from torch import Tensor

from benchmarks.measuring import table
from torchchan import IMMTracker
from torchchan.channels import tdl_channel
from torchchan.standards.lte import LTELink, broadcast

# The symbols of the first MIB, the rest of the first frame, and the third frame.
SPANS = slice(7, 11), slice(14, 140), slice(280, 420)
# Ports, speed in m/s, SNR in dB, and each port's gain and delay spread, if they differ.
CELLS: dict[str, tuple[int, float, float, tuple[tuple[float, float], ...]]] = {
    "Two ports, 3 m/s, −5 dB": (2, 3.0, -5.0, ()),
    "Two ports, 3 m/s, 15 dB": (2, 3.0, 15.0, ()),
    "Two ports, 30 m/s, −5 dB": (2, 30.0, -5.0, ()),
    "Two ports, 30 m/s, 15 dB": (2, 30.0, 15.0, ()),
    "Four ports, 30 m/s, 5 dB": (4, 30.0, 5.0, ()),
    "Two ports, one 10 dB weaker, 3 m/s, 5 dB": (2, 3.0, 5.0, ((1, 300e-9), (0.316, 300e-9))),
    "Two ports, at 30 and 500 ns, 3 m/s, 5 dB": (2, 3.0, 5.0, ((1, 30e-9), (1, 500e-9))),
}


def _port(gain: float, spread: float, speed: float, runs: int, seed: int) -> Tensor:
    """One port's channel on the used tones and DC, ``[runs, symbols, 73]``."""
    channel = tdl_channel(
        "C", spread, speed=speed, carrier_frequency=1.9e9, subcarrier_spacing=15e3,
        subcarriers=128, prefix=9,
    )  # fmt: skip
    frame = LTELink()(channel, runs, SPANS[-1].stop, torch.Generator().manual_seed(seed))
    return gain * frame.channel.reshape(runs, -1, 128)[..., 28:101]


def _decibels(values: Tensor, unit: Tensor, span: slice) -> str:
    return f"{10 * math.log10(values[:, :, span].mean() / unit[:, :, span].mean()):.1f}"


def _with_broadcast(known: Tensor) -> Tensor:
    """``known`` ``[ports, symbols, 73]`` and each frame's MIB, whose cells the ports share."""
    (rows, columns), sent = broadcast.places(0, 73), known.clone()
    for frame in range(known.shape[1] // 140):
        cells = broadcast.encode(broadcast.MIB(6, frame), 0, len(known))
        sent[:, 140 * frame + rows, columns] = torch.from_numpy(cells).to(sent.dtype)
    return sent


def ports(runs: int = 16) -> None:
    """IMMTracker's NMSE in dB on LTE's ports, tracked apart / sharing their statistics"""
    rows = []
    for seed, (name, (count, speed, snr, own)) in enumerate(CELLS.items()):
        each = enumerate(own or [(1.0, 300e-9)] * count, 10 * seed)
        channel = torch.stack([_port(*port, speed, runs, place) for place, port in each], 1)
        known = LTELink(streams=count).grid.layout(SPANS[-1].stop)[0][..., 28:101]
        sent = _with_broadcast(known)
        received = (channel * sent).sum(1, keepdim=True)
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(received.shape, dtype=received.dtype, generator=generator)
        received = received + 10 ** (-snr / 20) * noise
        apart = IMMTracker()(received, known)
        shared = IMMTracker(antenna_axes=1)(received.expand(channel.shape), known)
        errors = [(out.channel - channel).abs().square() for out in (apart, shared)]
        power, settled = channel.abs().square(), SPANS[-1]
        cells = [" / ".join(_decibels(x, power, span) for x in errors) for span in SPANS]
        genie = (IMMTracker()(received, sent).channel - channel).abs().square()
        cells += [_decibels(shared.variance, errors[1], settled), _decibels(genie, power, settled)]
        rows.append([name, *cells])
    spans = ["At the first MIB", "Rest of the first frame", "Third frame"]
    table(["Cell", *spans, "Stated less real", "Apart, given the MIBs"], rows)
