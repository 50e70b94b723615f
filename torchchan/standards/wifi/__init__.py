"""802.11a/g packets in a 20 MHz channel (IEEE Std 802.11-2020, clause 17)."""

from torchchan.standards.wifi.link import WiFiLink
from torchchan.standards.wifi.packets import Skipped, WiFiPacket
from torchchan.standards.wifi.search import find_packets

__all__ = ["Skipped", "WiFiLink", "WiFiPacket", "find_packets"]
