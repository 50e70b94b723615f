"""Output that survives a console, or a redirection, whose encoding is not UTF-8."""

import codecs
import io
import sys
import unicodedata

_SPELLED = {"∞": "inf", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "→": "->", "±": "+/-", "×": "x"}
_HANDLER = "torchchan_spell"


def _spell(character: str) -> str:
    name = unicodedata.name(character, "").lower()
    if name.startswith("greek"):
        return name.rpartition(" ")[2]
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SPELLED.get(character) or plain or "?"


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def spell_out_symbols() -> None:
    """Write "Hinf" and "theta" where the output's encoding has no ∞ or θ."""
    codecs.register_error(_HANDLER, _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors=_HANDLER)
