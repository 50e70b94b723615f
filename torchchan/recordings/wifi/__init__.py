"""Wi-Fi channel state logs.

csiread decodes the packets. Its C code trusts every length in a file, so each reader here walks
the records itself and hands over only those that are whole.
"""
