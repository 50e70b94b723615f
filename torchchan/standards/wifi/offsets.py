"""The carrier and clock offsets that a packet's four pilots show."""

import numpy as np
from scipy import fft

from torchchan.standards.baseband import power, turn
from torchchan.standards.wifi.symbols import (
    FFT,
    PILOT_COLUMNS,
    SAMPLE_RATE,
    SIGNAL_ROW,
    SYMBOL,
    TONES,
    row_starts,
)

# In ppm. The standard allows a sender 20 or 25, and cheap receivers are off by 120.
_CLOCK_SPREAD, _CLOCK_REACH = 40.0, 160.0
# In cycles per symbol, beyond what the preamble has left at the lowest SNR.
_CARRIER_REACH = 0.15


def pilot_offsets(received: np.ndarray, known: np.ndarray) -> tuple[float, float]:
    """The carrier offset in hertz and the clock offset in ppm that are left in ``[rows, 53]``."""
    pilots = (received * known)[:, PILOT_COLUMNS].astype(complex)
    noise = power(received[0] - received[1]).astype(float).mean() / 2
    noise = max(noise, 1e-6 * power(pilots).mean(), 1e-300)
    samples = row_starts(len(pilots))
    drift = 1e-6 * (samples - samples.mean())[:, None] * TONES[PILOT_COLUMNS] / FFT

    # Each row has a phase of its own here, so neither the carrier nor phase noise matters. The
    # pilots' channel comes from the training at first, and then from all rows.
    clocks = np.linspace(-_CLOCK_REACH, _CLOCK_REACH, 2 * max(16, len(pilots) // 8) + 1)
    undone = pilots * turn(clocks[:, None, None] * drift)
    channel = undone[:, :SIGNAL_ROW].mean(1, keepdims=True)
    for _ in range(2):
        common = np.vecdot(channel, undone)[..., None]
        channel = (undone * np.exp(-1j * np.angle(common))).mean(1, keepdims=True)
    fit = len(pilots) * power(channel).sum((1, 2)) / noise - (clocks / _CLOCK_SPREAD) ** 2 / 2
    best = int(fit.argmax())
    clock = clocks[best] + (clocks[1] - clocks[0]) * _vertex(fit, best)

    size = fft.next_fast_len(8 * len(pilots))
    match = power(fft.fftshift(fft.fft(np.vecdot(channel[best], undone[best]), size)))
    cycles = fft.fftshift(fft.fftfreq(size))
    peak = int(np.where(np.abs(cycles) <= _CARRIER_REACH, match, -1).argmax())
    carrier = (cycles[peak] + _vertex(match, peak) / size) * SAMPLE_RATE / SYMBOL
    return float(carrier), float(clock)


def _vertex(values: np.ndarray, peak: int) -> float:
    """How far from ``peak`` the parabola through it and its neighbours is highest."""
    if not 0 < peak < len(values) - 1:
        return 0.0
    left, middle, right = values[peak - 1 : peak + 2]
    bend = 2 * middle - left - right
    return float(np.clip((right - left) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0
