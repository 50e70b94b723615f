"""Recognises a file by its content and reads it."""

import os
import zipfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchchan.checks import number
from torchchan.ofdm import Link
from torchchan.recordings import containers, iq, matlab, sigmf, variables
from torchchan.recordings.contents import Contents, opening
from torchchan.recordings.recording import Recording, arrange
from torchchan.recordings.tables import columns, text
from torchchan.recordings.wifi import atheros, esp32, intel, nexmon

HEAD = 2**16
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
CONTAINERS: dict[str, Callable[[Path], AbstractContextManager[containers.Catalogue]]] = {
    "NumPy .npy": containers.open_npy,
    "NumPy .npz": containers.open_npz,
    "PyTorch": containers.open_pt,
    "HDF5": containers.open_hdf5,
    "MATLAB v5": matlab.open_v5,
    "MATLAB v7.3": partial(containers.open_hdf5, matlab=True),
}
FOREIGN = {
    b"\x0a\x0d\x0d\x0a": "it is a pcapng capture; convert it with `editcap -F pcap IN OUT`",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook; save the sheet as CSV",
}


def read(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    known: str | None = None,
    axes: Sequence[str] | None = None,
    tones: Sequence[int] | str | None = None,
    align: bool | None = None,
    parts: str | None = None,
    decimal: str | None = None,
    link: Link | None = None,
    symbol_period: float | None = None,
    prefix_ratio: float | None = None,
) -> Recording:
    """Read a recording from a NumPy, MATLAB, HDF5, PyTorch, text, Wi-Fi log or SigMF file.

    The format is recognised by content. The file is never changed, and no code in it is run.

    Args:
        path: The file.
        variable: The array to take, such as ``"h"`` or ``"run.h"``. In a Wi-Fi log with several
            links, the number of the link.
        known: The array with the pilots, if it is not called ``known``. ``variable`` is then the
            received cells.
        axes: A name for each axis of the array: ``batch``, ``antenna``, ``time``, ``subcarrier``
            or ``tap``. By default ``[batch..., time, subcarrier]``.
        tones: The subcarrier index of each position on the frequency axis, in any order, or
            ``"fft"`` for 0, 1, ..., −2, −1.
        align: Whether each symbol has its own gain, phase and timing. By default in logs, and in
            channel estimates whose phase is random from symbol to symbol.
        parts: How real numbers along the last axis form complex ones: ``"pairs"``, ``"halves"``
            or ``"real"``.
        decimal: A text table's decimal mark, ``"point"`` or ``"comma"``, where it could be either.
        link: The link that sent the raw IQ samples of a SigMF recording.
        symbol_period: In seconds, prefix included. It gives the Doppler and the CFO in hertz.
        prefix_ratio: The prefix over the FFT size. It gives the clock offset in ppm.

    Raises:
        ValueError: The file is absent, damaged, too large or ambiguous. The message names the
            file, the cause, and the option that settles it if there is one.
        ModuleNotFoundError: The format needs a package of the ``files`` extra.

    Example:
        >>> import numpy as np
        >>> np.savez("walk.npz", h=received[0].numpy().T)
        >>> recording = read("walk.npz", variable="h", axes=["subcarrier", "time"])
        >>> estimate = IMMTracker()(recording.received, recording.known)
        >>> recording.restore(estimate.channel).shape  # subcarriers × symbols, as in the file
        (64, 28)
    """
    for key, value, choices in (
        ("parts", parts, variables.PARTS),
        ("decimal", decimal, ("point", "comma")),
        ("align", align, (True, False)),
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{key}= must be {' or '.join(map(str, choices))}, got {value!r}")
    if axes is not None and (isinstance(axes, str) or not isinstance(axes, Sequence)):
        raise TypeError(f"axes= must be a list such as [time,subcarrier], got {axes!r}")
    if isinstance(tones, int | float):
        raise TypeError(f"tones= must be a list of subcarrier indices or fft, got {tones!r}")
    variable, known = (None if name is None else str(name) for name in (variable, known))
    timing: dict[str, Any] = {}
    if symbol_period is not None:
        timing["symbol_period"] = number("symbol_period", symbol_period, 1e-12)
    if prefix_ratio is not None:
        timing["prefix_ratio"] = number("prefix_ratio", prefix_ratio, 0, 8)
    with opening(path) as file:
        if sigmf.recognises(file):
            _refuse_known(known)
            contents = iq.read(file, link)
        else:
            as_stored = axes is not None or tones is not None
            contents = _contents(file, variable, known, parts, decimal, as_stored)
        return arrange(replace(contents, **timing), axes, tones, align)


def _contents(
    path: Path,
    variable: str | None,
    known: str | None,
    parts: str | None,
    decimal: str | None,
    as_stored: bool,
) -> Contents:
    with path.open("rb") as file:
        head = file.read(HEAD)
    if format := _container_format(path, head):
        with CONTAINERS[format](path) as catalogue:
            name, contents = variables.choose(format, catalogue, variable, known, parts)
        if nexmon.is_export(name, contents) and not as_stored:
            return nexmon.from_export(contents)
        return contents
    for signature, advice in FOREIGN.items():
        if head.startswith(signature):
            raise ValueError(advice)
    _refuse_known(known)
    for log in (nexmon, intel, atheros):
        if log.recognises(head):
            return log.read(path.read_bytes(), variable)
    if encoding := text.encoding_of(head):
        lines = text.read_lines(path, encoding)
        if esp32.recognises(lines):
            return esp32.read(lines, variable)
        if variable is not None:
            raise ValueError("a text table holds one array, so variable= does not apply")
        return columns.read(lines, parts, decimal)
    raise ValueError(
        "its format is not recognised, or its start is damaged. torchchan reads .npy, .npz, .mat, "
        "HDF5, .pt, text tables, SigMF, and Intel 5300, Atheros, Nexmon and ESP32 logs"
    )


def _refuse_known(known: str | None) -> None:
    if known is not None:
        raise ValueError("it holds no named arrays, so known= does not apply")


def _container_format(path: Path, head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "NumPy .npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if not zipfile.is_zipfile(path):
            raise ValueError("cut short: the archive lacks its end")
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "[Content_Types].xml" in names:
            raise ValueError("it is an Excel workbook; save the sheet as CSV")
        return "PyTorch" if any(name.endswith("data.pkl") for name in names) else "NumPy .npz"
    if any(head.startswith(HDF5_SIGNATURE, start) for start in (0, 512, 1024, 2048, 4096)):
        return "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5"
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        raise ValueError("the MATLAB header is damaged or cut short")
    if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05" and path.suffix != ".dat":
        return "PyTorch"  # A pickle, as torch.save wrote before its zip format.
    return None
