"""Headerless files with one vector for each symbol, as GNU Radio's file sink writes them."""

from pathlib import Path

import numpy as np

from torchchan.recordings.arrays.variables import join
from torchchan.recordings.contents import Contents, check_size
from torchchan.recordings.samples import part_type

# The datatypes that SDR tools mean by these suffixes.
SUFFIXES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64"), "cf32_le"),
    **dict.fromkeys((".cf64", ".fc64"), "cf64_le"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "ci16_le"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "ci8"),
    ".cu8": "cu8",
}


def how_to_read(path: Path, datatype: str | None = None) -> str:
    datatype = datatype or SUFFIXES.get(path.suffix.lower(), "cf32_le")
    return (
        f"give its type and the values in each symbol, as in datatype={datatype} width=64, or for "
        f"raw IQ samples datatype={datatype} with link= and sample_rate="
    )


def read(path: Path, datatype: str, width: int) -> Contents:
    """Read channel estimates, ``width`` for each symbol."""
    part = part_type(datatype)
    symbols, rest = divmod(path.stat().st_size, 2 * part.itemsize * width)
    if symbols == 0:
        raise ValueError(f"it is shorter than one symbol of width={width} values of {datatype}")
    check_size("the array", (symbols, width), 2 * part.itemsize)
    parts = np.fromfile(path, part, 2 * symbols * width).reshape(symbols, width, 2)
    values = join(parts[..., 0], parts[..., 1])
    if part.kind == "u":
        values -= 2 ** (8 * part.itemsize - 1) * (1 + 1j)
    contents = Contents(f"a headerless file of {datatype}", values, axes=["time", "subcarrier"])
    contents.notes.append("Took its values as noisy channel estimates.")
    if rest:
        contents.doubts.append(
            f"Its last {rest:,} bytes make no whole symbol, and are left out. If the recorder was "
            "not stopped within a symbol, check datatype= and width=."
        )
    return contents
