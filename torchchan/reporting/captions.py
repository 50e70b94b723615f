"""A study's channel and link in a few words.

The words come from the config alone: a merge must not build the objects that a results file names.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchchan.channels.doppler import DopplerSchedule, doppler_from_speed
from torchchan.configs import Tree, assign
from torchchan.ofdm import Pilots

_UNKNOWN = (OmegaConfBaseException, KeyError, TypeError, ValueError)
_MOST_LISTED = 4


def describe(tree: Tree, swept: Iterable[str] = ()) -> list[str]:
    """Phrases that hold for the config ``tree`` whatever values the ``swept`` keys take."""
    tree = dict(tree)
    # A section goes after its own keys, which cannot be set once it is gone.
    for key in sorted(swept, key=len, reverse=True):
        try:
            assign(tree, key, MISSING)
        except ValueError:
            return []  # Such an override may have changed anything.
    config, phrases = OmegaConf.create(tree), []
    for phrase in _PHRASES:
        with suppress(*_UNKNOWN):
            phrases.append(phrase(config))
    return [phrase for phrase in phrases if phrase]


def caption(phrases: Sequence[Sequence[str]]) -> str:
    """The ``phrases`` that all studies share, as a sentence; empty if there are none."""
    line = "; ".join(x for x in phrases[0] if all(x in other for other in phrases))
    return line and f"{line[0].upper()}{line[1:]}."


def _kind(section: DictConfig) -> str:
    """The name of a part of torchchan; empty for a user's own, whose keys may mean anything."""
    target = str(section["_target_"])
    return target.rpartition(".")[2] if target.startswith("torchchan.") else ""


def _given(section: DictConfig, key: str, default: object = None) -> Any:
    """Unlike ``get``, this does not take a swept key for an absent one."""
    return section[key] if key in section.keys() else default  # noqa: SIM118


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _model(config: DictConfig) -> str:
    channel = config["channel"]
    match _kind(channel):
        case "FadingChannel" | "exponential_channel" as kind:
            plain = kind == "FadingChannel"
            paths = len(_given(channel, "delays", [0])) if plain else channel["paths"]
            k_factor = float(_given(channel, "k_factor", 0))
            if k_factor == math.inf and paths == 1:
                return "one path that does not fade"
            law = f"Rician fading (K = {k_factor:g})" if k_factor else "Rayleigh fading"
            noun = "path" if _given(channel, "angles") is None else "cluster"
            return f"{law} on {_count(paths, noun)}"
        case "HighSpeedTrainChannel":
            return "a high-speed train between masts"
        case "tdl_channel":
            return f"TDL-{channel['model']}, {channel['delay_spread'] * 1e9:g} ns"
        case "UWBChannel":
            return f"UWB {channel['model']}"
        case "AutoregressiveChannel":
            return _count(len(channel["powers"]), "autoregressive tap")
        case "SwitchingBasisChannel":
            changes = [str(at) for at in channel["changes"] if at < config["symbols"]]
            switch = f" that switches at symbol {', '.join(changes)}" if changes else ""
            return f"{_count(len(_given(channel, 'delays', [0])), 'path')} on a basis{switch}"
    return str(channel["_target_"]).rpartition(".")[2]


def _doppler(config: DictConfig) -> str:
    channel = config["channel"]
    if not (kind := _kind(channel)):
        return ""
    if kind == "HighSpeedTrainChannel":
        return f"Doppler up to {channel['max_doppler']:g} Hz"
    doppler = _given(channel, "doppler")
    if doppler is None and kind == "tdl_channel":
        keys = ("speed", "carrier_frequency", "subcarrier_spacing", "subcarriers", "prefix")
        doppler = doppler_from_speed(*(channel[key] for key in keys))
        return f"Doppler {doppler:.3g} per symbol ({channel['speed']:g} m/s)"
    if not OmegaConf.is_list(doppler):
        return "" if doppler is None else f"Doppler {doppler:.3g} per symbol"
    schedule = DopplerSchedule(list(doppler), list(_given(channel, "changes", ())))
    steps = zip(schedule.values[1:], schedule.changes, strict=True)
    later = [f", then {value:.3g} from symbol {at}" for value, at in steps if at < config.symbols]
    if len(later) > _MOST_LISTED:
        values = schedule.values[: len(later) + 1]
        return f"Doppler {min(values):.3g} to {max(values):.3g} per symbol, in steps"
    return f"Doppler {schedule.values[0]:.3g} per symbol{''.join(later)}"


def _offset(config: DictConfig) -> str:
    offset = _kind(config["channel"]) and _given(config["channel"], "carrier_offset")
    return f"CFO {offset:.3g} per symbol" if offset else ""


def _link(config: DictConfig) -> str:
    link = config["link"]
    kind = _kind(link) or str(link["_target_"]).rpartition(".")[2]
    if kind == "Link":
        return "time-domain link" if _given(link, "domain") == "time" else ""
    if kind == "ImpairedLink":
        words = {
            "burst_rate": "noise bursts",
            "impulse_rate": "impulses",
            "phase_noise": "phase noise",
        }
        return ", ".join(word for key, word in words.items() if _given(link, key))
    return "zero padding" if kind == "ZeroPaddedLink" else kind


def _faults(config: DictConfig) -> str:
    names: list[str] = []
    for section, key in ((config["link"], "impairments"), (config["channel"], "events")):
        parts = (_kind(section) and _given(section, key)) or {}
        if OmegaConf.is_dict(parts):
            names += [str(name) for name in parts if parts[name] is not None]
        else:
            names += [str(part["_target_"]).rpartition(".")[2] for part in parts]
    return f"with {', '.join(names).replace('_', ' ')}" if names else ""


def _antennas(config: DictConfig) -> str:
    antennas, streams = (_given(config["link"], key, 1) for key in ("antennas", "streams"))
    both = f"{_count(antennas, 'antenna')}, {_count(streams, 'stream')}"
    return both if antennas * streams > 1 else ""


def _constellation(config: DictConfig) -> str:
    return str(config["link"]["constellation"]).upper().replace("QAM", "-QAM")


def _subcarriers(config: DictConfig) -> str:
    return _count(config["link"]["subcarriers"], "subcarrier")


def _pilots(config: DictConfig) -> str:
    if str(config["link"]["_target_"]).startswith("torchchan.standards."):
        return "the standard's pilots"
    section = config["link"]["pilots"]
    if _kind(section) != "Pilots":
        return ""
    keys = ("spacing", "period", "symbols", "stagger", "preamble", "width")
    spacing, period, symbols, stagger, preamble, width = (
        _given(section, key, getattr(Pilots, key)) for key in keys
    )
    start = f"a preamble of {_count(preamble, 'symbol')}" if preamble else ""
    if not (carrying := len(set(symbols))):
        return f"{start}, then no pilots" if start else "no pilots"
    across = "every subcarrier" if spacing == width else f"{width} in {spacing} subcarriers"
    along = "every symbol" if carrying == period else f"{carrying} in {period} symbols"
    pattern = f"{'staggered ' * bool(stagger % spacing)}pilots on {across} of {along}"
    if (cover := _given(section, "cover", Pilots.cover)) > 1:
        pattern += f" under a cover code of {cover}"
    return f"{start}, then {pattern}" if start else pattern


def _snr(config: DictConfig) -> str:
    return "SNR is Eb/N0" if _given(config["link"], "per_bit") else ""


_PHRASES: tuple[Callable[[DictConfig], str], ...] = (
    _model,
    _doppler,
    _offset,
    _link,
    _faults,
    _antennas,
    _constellation,
    _subcarriers,
    _pilots,
    _snr,
)
