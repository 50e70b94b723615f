"""Slots of known channels, and runs of the slot estimator through them."""

import math
from typing import NamedTuple

import torch
from scipy.special import j0

from torchchan.trackers.slots.tracker import Past, Slot, track

DELAYS = torch.tensor([0.0, 0.002, 0.0055, 0.007, 0.012, 0.021, 0.04]).double()
POWERS = torch.tensor([0.25, 0.3, 0.2, 0.12, 0.08, 0.04, 0.01]).double()


def spin(cycles):
    return torch.exp(2j * math.pi * cycles)


def jakes(doppler, times):
    return torch.from_numpy(j0(2 * math.pi * doppler * (times[:, None] - times).double().numpy()))


def fading(doppler, times, *shape):
    """Exactly Gaussian Jakes processes, ``[*shape, times]``."""
    power, vectors = torch.linalg.eigh(jakes(doppler, times))
    return (
        torch.randn(*shape, len(times), dtype=torch.cdouble)
        @ (vectors * power.clamp_min(0).sqrt() + 0j).mT
    )


def channels(slots, doppler=0.00125, shape=(8, 2, 1), tones=72, delays=DELAYS, period=14):
    """Consecutive slots, each ``[links, antennas, streams, 14, tones]``."""
    times = (period * torch.arange(slots)[:, None] + torch.arange(14)).flatten()
    gains = fading(doppler, times, *shape, len(delays)).mT * POWERS[: len(delays)].sqrt()
    return list((gains @ spin(-delays[:, None] * torch.arange(tones))).split(14, -2))


def qpsk(*shape):
    return spin((torch.randint(4, shape).double() + 0.5) / 4)


def dmrs(ports=(0,), symbols=(2, 11), tones=72, kind=1, length=1, scrambled=False):
    """5G's pilots for those ports, with a new scrambling; each port's own if ``scrambled``."""
    pilots, base = torch.zeros(len(ports), 14, tones, dtype=torch.cdouble), qpsk(14, tones)
    k, count = torch.arange(tones), 4 if kind == 1 else 6
    for stream, port in enumerate(ports):
        used = (k % 2 if kind == 1 else k % 6 // 2) == port % count // 2
        cover = 1 - 2 * (port % 2) * ((k // 2 if kind == 1 else k) % 2)
        base = qpsk(14, tones) if scrambled else base
        for symbol in symbols:
            for later in range(length):
                sign = -1 if later and port >= count else 1
                pilots[stream, symbol + later] = sign * 2**0.5 * base[symbol + later] * used * cover
    return pilots


class Result(NamedTuple):
    """Of one slot: the mean error and the stated one over it, in dB, and the links' changes.

    ``least`` is the lowest stated error over the real one on any tone.
    """

    error: float
    stated: float
    kinds: torch.Tensor
    least: float


def run(slots, pilots=dmrs, noise=0.01, given=None, idle=0, array=None, extra=None, source=qpsk):
    """A ``Result`` for each slot. ``extra`` adds to what is received; ``source`` draws data."""
    past, results = Past.none(), []
    for h in slots:
        sent = pilots() if callable(pilots) else pilots
        data = (sent == 0).all(0).all(1, keepdim=True).expand(sent.shape[1:])
        y = (h * (sent + data * source(*sent.shape))).sum(2)
        y = y + noise**0.5 * torch.randn_like(y) + (extra(y) if extra else 0)
        told = torch.full(y.shape[:2], noise if given is None else given, dtype=torch.double)
        slot = Slot(sent, data, torch.arange(y.shape[-1]))
        out, past = track(y, told, slot, past, array)
        past = past._replace(time=past.time + idle)
        errors = (out.channel - h).abs().square().flatten(0, 3).mean(0)
        error, least = errors.mean(), (out.variance.flatten(0, 3).mean(0) / errors).min()
        decibels = (10 * math.log10(value) for value in (error, out.variance.mean() / error))
        results.append(Result(*decibels, out.change.kind.flatten(), 10 * math.log10(least)))
    return results
