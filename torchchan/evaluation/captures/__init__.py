"""``data=CAPTURE link=lte`` or ``link=wifi``: receive raw IQ, and count good CRCs."""
