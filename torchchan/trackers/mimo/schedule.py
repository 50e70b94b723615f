"""When a stage learns its statistics anew."""

_PERIOD = 64


def due(count: int) -> bool:
    """Whether a refit follows the pilot symbol with this number: 1, 2, 4, …, and then every 64."""
    return count.bit_count() == 1 or count % _PERIOD == 0
