"""A simulated link with 802.11a's training and pilots, and its waveform."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchan.checks import whole
from torchchan.ofdm import Link
from torchchan.standards.grid import FixedGrid, refuse_layout
from torchchan.standards.wifi import fields
from torchchan.standards.wifi.symbols import (
    DATA_COLUMNS,
    FFT,
    LONG_START,
    PREFIX,
    SAMPLE_RATE,
    SHORT_FIELD,
    SHORT_TRAINING,
    SIGNAL_ROW,
    TONES,
    bodies,
    pilots,
)


class WiFiLink(Link):
    """A ``Link`` on 802.11a/g's grid. A run is one packet.

    It starts with the two long training symbols. Every later symbol has the four pilots and
    uncoded data; ``waveform`` has the standard's whole preamble, SIGNAL and coding.

    Args:
        subcarriers: The FFT size; above 64, the signal is oversampled.
        prefix: In samples.
        link: The other arguments of ``Link``, except ``pilots``, ``guard``, ``dc_null`` and
            ``streams``.
    """

    sample_rate = SAMPLE_RATE

    def __init__(self, subcarriers: int = FFT, prefix: int = PREFIX, **link: Any) -> None:
        refuse_layout("802.11a/g", link)
        if link.get("streams", 1) != 1:
            raise ValueError(f"802.11a/g has one stream, got streams={link['streams']}")
        super().__init__(whole("subcarriers", subcarriers, FFT), prefix, **link)
        known = pilots(SIGNAL_ROW + 127)
        self.grid = FixedGrid(subcarriers, known[None], (known == 0) & (TONES != 0), SIGNAL_ROW)

    def waveform(
        self, frame: bytes, rate: int, scrambler: int = 0b1011101, fcs: bool = True
    ) -> Tensor:
        """One packet at 20 MS/s, ``[samples]``. A cell has unit energy under a unitary FFT.

        Args:
            frame: The bytes to send.
            rate: In Mbit/s: 6, 9, 12, 18, 24, 36, 48 or 54.
            scrambler: Its initial state, 1 to 127.
            fcs: Append the frame check sequence.
        """
        if rate not in fields.RATES:
            raise ValueError(f"rate must be one of {', '.join(map(str, fields.RATES))}, got {rate}")
        psdu = fields.with_fcs(frame) if fcs else frame
        whole("the length in bytes", len(psdu), 1, fields.LONGEST)
        data = fields.encode_data(psdu, rate, whole("scrambler", scrambler, 1, 127))
        cells = pilots(SIGNAL_ROW + 1 + len(data))
        cells[SIGNAL_ROW:, DATA_COLUMNS] = np.vstack([fields.encode_signal(rate, len(psdu)), data])
        symbols = bodies(cells)
        parts = [
            np.resize(bodies(SHORT_TRAINING), SHORT_FIELD),
            symbols[0, np.arange(SHORT_FIELD - LONG_START, 2 * FFT) % FFT],
            symbols[SIGNAL_ROW:, np.arange(-PREFIX, FFT)].ravel(),
        ]
        return torch.from_numpy(np.concatenate(parts)).to(self.dtype)
