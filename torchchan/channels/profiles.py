"""Fading channels on standard power delay profiles."""

import json
from importlib import resources
from typing import Any

from torchchan.channels.doppler import doppler_from_speed
from torchchan.channels.fading import MAX_PATHS, FadingChannel
from torchchan.checks import number, whole


def exponential_channel(
    paths: int, spacing: float = 1.0, decay: float = 0.0, **fading: Any
) -> FadingChannel:
    """Paths ``spacing`` samples apart, each ``decay`` dB below the last.

    The other arguments are those of ``FadingChannel``.
    """
    steps = range(whole("paths", paths, 1, MAX_PATHS))
    spacing, decay = number("spacing", spacing, 0), number("decay", decay, 0)
    return FadingChannel(
        delays=[step * spacing for step in steps],
        powers=[10 ** (-step * decay / 10) for step in steps],
        **fading,
    )


def tdl_channel(
    model: str,
    delay_spread: float,
    subcarrier_spacing: float,
    subcarriers: int,
    prefix: int = 0,
    speed: float = 0.0,
    carrier_frequency: float = 3.5e9,
    doppler: float | list[float] | None = None,
    **fading: Any,
) -> FadingChannel:
    """TDL-A to TDL-E of 3GPP TR 38.901, tables 7.7.2-1 to 7.7.2-5.

    Args:
        model: ``"A"`` to ``"E"``; the last two have a line of sight.
        delay_spread: The RMS delay spread, in seconds.
        subcarrier_spacing: In Hz.
        subcarriers: The link's FFT size.
        prefix: The link's prefix, in samples.
        speed: In m/s.
        carrier_frequency: In Hz.
        doppler: If given, it replaces the value that follows from the speed.
        **fading: As for ``FadingChannel``.
    """
    tables = json.loads(resources.files(__package__).joinpath("tdl.json").read_text())
    if not isinstance(model, str) or model.upper() not in tables:
        raise ValueError(f"model must be one of {', '.join(tables)}, got {model!r}")
    table = tables[model.upper()]
    sample_rate = number("subcarrier_spacing", subcarrier_spacing, 0) * subcarriers
    scale = number("delay_spread", delay_spread, 0) * sample_rate
    powers = [10 ** (level / 10) for level in table["powers_db"]]
    los = 10 ** (table["los_db"] / 10) if "los_db" in table else 0.0
    if doppler is None:
        doppler = doppler_from_speed(
            speed, carrier_frequency, subcarrier_spacing, subcarriers, prefix
        )
    return FadingChannel(
        doppler,
        delays=[delay * scale for delay in table["delays"]],
        powers=[powers[0] + los, *powers[1:]],
        k_factor=los / powers[0],
        **fading,
    )
