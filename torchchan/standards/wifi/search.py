"""Finds every packet in a capture of any length."""

from collections.abc import Iterator

from torchchan.standards.baseband import Baseband, Source
from torchchan.standards.wifi import fields
from torchchan.standards.wifi.detection import Preamble, barker_preambles, ofdm_preambles
from torchchan.standards.wifi.packets import Skipped, WiFiPacket, receive
from torchchan.standards.wifi.symbols import SAMPLE_RATE, SYMBOL

_LEAST_RATE = 17e6  # The subcarriers span 16.6 MHz.
_BLOCK = 2**20 / SAMPLE_RATE
# Each block is read on to the end of the longest packet that can start in it.
_LONGEST = (fields.data_symbols(6, fields.LONGEST) + 10) * SYMBOL / SAMPLE_RATE
_OVERLAP = 100e-6
# Finds that lie closer than this are one packet, seen from two blocks.
_SAME = 8e-6
# The later formats go on with training fields like those of a new packet, for this long.
_LONGEST_HEADER = 40e-6


def find_packets(
    samples: Source, sample_rate: float | None = None
) -> Iterator[WiFiPacket | Skipped]:
    """Yield the packets of a capture in order. Those that are not 802.11a/g come as ``Skipped``.

    Args:
        samples: Complex ``[samples]``, or a file from ``torchchan.recordings.open_samples``.
        sample_rate: In hertz, at least 17 MS/s. A file may know its own.
    """
    baseband = Baseband(samples, sample_rate)
    baseband.require_rate(_LEAST_RATE, "802.11a/g")
    return _packets(baseband)


def _packets(baseband: Baseband) -> Iterator[WiFiPacket | Skipped]:
    begin, header_ends, packet_ends = 0.0, -_SAME, -_SAME
    while begin < baseband.duration:
        end = min(begin + _BLOCK, baseband.duration)
        excerpt = baseband.excerpt(begin - _OVERLAP, end + _LONGEST, SAMPLE_RATE)
        searched = excerpt.samples[: round((end + _OVERLAP - excerpt.begin) * excerpt.rate)]
        finds: dict[float, Preamble | None] = dict.fromkeys(barker_preambles(searched).tolist())
        finds |= {preamble.start: preamble for preamble in ofdm_preambles(searched)}
        for place, preamble in sorted(finds.items()):
            start = excerpt.begin + place / excerpt.rate
            if not max(header_ends, begin - _SAME) <= start < end:
                continue
            if preamble is None:
                packet: WiFiPacket | Skipped = Skipped(start, "802.11b")
            elif preamble.clear or start > packet_ends - _SAME:
                packet = receive(excerpt, preamble, baseband.duration)
            else:
                continue
            other_format = isinstance(packet, Skipped) and packet.reason.startswith("802.11")
            header_ends = start + (_LONGEST_HEADER if other_format else _SAME)
            packet_ends = start + packet.duration
            yield packet
        begin = end
