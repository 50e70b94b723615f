"""LTE and 802.11: pilots, synchronisation, and the decoding that proves an estimate right."""
