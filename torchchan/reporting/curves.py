"""How curves are told apart: a colour names an estimator, and a dash a setting."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torchchan.reporting.results import Row
from torchchan.reporting.style import COLOURS, INK

_RESERVED = {"IMM": 0, "IMMTracker": 0, "LS": 1, "LMMSE": 2, "MMSE": 2}
_SHARED = range(3, len(COLOURS))
# The further colours are harder to tell from the first, so only a crowded run gets them.
_PALETTE = (*COLOURS, "#882255", "#44AA99", "#8C510A", "#AA4499", "#117733")
_MARKERS = "osD^vPX*"
_SHADES = (INK, "#808080", "#B0B0B0")
_DASHES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Curve:
    """What one line shows.

    Attributes:
        estimator: Its label.
        told: The truth that it is given, in words.
        variant: The setting or the metric that parts this line from the estimator's others.
        component: Which part of a signal with several, such as a mode.
    """

    estimator: str
    told: str
    variant: str = ""
    component: str = ""

    @property
    def name(self) -> str:
        """Its entry in the legend, less what it is given."""
        return ", ".join(filter(None, [self.estimator, self.variant, self.component]))


class PlotStyles:
    """The plot styles of one figure's ``curves``. Colours come from all ``rows`` of the run.

    Bounds and oracles are grey or black. Components take colours that no estimator has, and so do
    the settings of a figure's only estimator. Curves that look alike share one legend entry.
    """

    def __init__(self, rows: Sequence[Row], curves: Sequence[Curve]) -> None:
        self.limits = _distinct(row["estimator"] for row in rows if "true " in row["told"])
        names = _distinct(row["estimator"] for row in rows)
        self.places = _places([name for name in names if name not in self.limits])
        whole = [curve for curve in curves if not curve.component]
        self.variants = sorted(_distinct(curve.variant for curve in whole), key=bool)
        self.components = _distinct(curve.component for curve in curves if curve.component)
        self.owners = _distinct((c.estimator, c.variant) for c in curves if c.component)
        drawn = {self.places.get(curve.estimator) for curve in whole}
        taken = {*self.places.values(), *_RESERVED.values()}
        self.spare = sorted(range(len(_PALETTE)), key=lambda p: (p in drawn, p in taken))
        in_order = sorted(curves, key=lambda c: (bool(c.component), names.index(c.estimator)))
        self.entries = {
            name: _entry(name, [curve.told for curve in curves if curve.name == name])
            for name in _distinct(curve.name for curve in in_order)
        }
        self.labels = list(self.entries.values())
        self.alone = len({curve.estimator for curve in curves}) == 1 and len(self.variants) > 1

    def __call__(self, curve: Curve) -> dict[str, Any]:
        """The keywords of its line. Only an estimator's has a ``marker``."""
        label = self.entries[curve.name]
        if curve.component:
            place = self.spare[self.components.index(curve.component) % len(self.spare)]
            dash = _dash(self.owners.index((curve.estimator, curve.variant)))
            return {"label": label, "color": _PALETTE[place], "linestyle": dash}
        variant = self.variants.index(curve.variant)
        if self.alone:
            place = self.spare[(len(self.components) + variant) % len(self.spare)]
            marker = _MARKERS[variant % len(_MARKERS)]
            return {"label": label, "color": _PALETTE[place], "linestyle": "-", "marker": marker}
        if curve.estimator in self.limits:
            place = self.limits.index(curve.estimator)
            return {
                "label": label,
                "color": _SHADES[place % len(_SHADES)],
                "linestyle": _dash(variant if len(self.variants) > 1 else 1 + place),
                "linewidth": 1.3,
            }
        lap, place = divmod(self.places[curve.estimator], len(_PALETTE))
        return {
            "label": label,
            "color": _PALETTE[place],
            "linestyle": _dash(variant + lap * len(self.variants)),
            "marker": _MARKERS[place % len(_MARKERS)],
            "zorder": 3 - list(self.places).index(curve.estimator) / 100,
        }


def colour(estimator: str) -> str:
    """The colour that an estimator has unless another in its run took it first."""
    return _PALETTE[_preferred(estimator)]


def _entry(name: str, told: Sequence[str]) -> str:
    """A legend entry for curves of one ``name``, each of which is ``told`` some truth."""
    lists = [text.split(", ") if text else [] for text in told]
    words = _distinct(word for each in lists for word in each)
    always = [word for word in words if all(word in each for each in lists)]
    sometimes = ", ".join(word for word in words if word not in always)
    given = "; ".join(
        filter(None, [", ".join(always), sometimes and f"{sometimes} in some panels"])
    )
    return f"{name} (given {given})" if given else name


def _preferred(name: str) -> int:
    # A checksum, unlike the order of the rows, is the same in every run.
    return _RESERVED.get(name, _SHARED[zlib.crc32(name.encode()) % len(_SHARED)])


def _places(names: Sequence[str]) -> dict[str, int]:
    """Each estimator's place in the palette, which starts again when it runs out."""
    places: dict[str, int] = {}
    for name in names:
        if _preferred(name) not in places.values():
            places[name] = _preferred(name)
    others = [*_SHARED, *reversed(range(_SHARED.start)), *range(_SHARED.stop, len(names))]
    free = (place for place in others if place not in places.values())
    return {name: places[name] if name in places else next(free) for name in names}


def _dash(place: int) -> Any:
    return _DASHES[place] if place < len(_DASHES) else (0, (5, 1.2, *(1, 1.2) * (place - 2)))


def _distinct(items: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(items))
