"""Recognises a file by its content and reads it."""

import os
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchchan.checks import number
from torchchan.ofdm import Link
from torchchan.recordings import iq, sigmf, vectors
from torchchan.recordings.arrays import containers, hdf5, matlab, octave, variables
from torchchan.recordings.arrays.catalogue import Catalogue
from torchchan.recordings.arrays.stacking import with_stacks
from torchchan.recordings.contents import Contents, opening
from torchchan.recordings.recording import Recording, arrange
from torchchan.recordings.samples import samples_of
from torchchan.recordings.tables import columns, text
from torchchan.recordings.wifi import atheros, esp32, feitcsi, intel, nexmon, picoscenes

HEAD = 2**16
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
CONTAINERS: dict[str, Callable[[Path], AbstractContextManager[Catalogue]]] = {
    "NumPy .npy": containers.open_npy,
    "NumPy .npz": containers.open_npz,
    "PyTorch": containers.open_pt,
    "HDF5": hdf5.open_hdf5,
    "Octave HDF5": hdf5.open_hdf5,
    "MATLAB v4": matlab.open_v4,
    "MATLAB v5": matlab.open_v5,
    "MATLAB v7.3": partial(hdf5.open_hdf5, matlab=True),
}
LOGS = (nexmon, picoscenes, feitcsi, intel, atheros)
FOREIGN = {
    b"Octave-1-": "it is in Octave's own binary format; save it with -v7, -text or -hdf5",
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
    datatype: str | None = None,
    width: int | None = None,
    sample_rate: float | None = None,
) -> Recording:
    """Read a recording from a file of arrays, a text table, a Wi-Fi log or raw IQ samples.

    The format is recognised by content. The file is never changed, and no code in it is run.
    Where it may have been misread, a warning names the option that settles it.

    Args:
        path: The file.
        variable: The array to take, such as ``"h"`` or ``"run.h"``. In a Wi-Fi log with several
            links, the number of the link.
        known: The array with the pilots, if it is not called ``known``. ``variable`` is then the
            received cells.
        axes: A name for each axis of the array: ``batch``, ``antenna``, ``time``, ``subcarrier``
            or ``tap``. By default ``[batch..., time, subcarrier]``.
        tones: The subcarrier index of each position on the frequency axis, in any order, or
            ``"fft"`` for 0, 1, ..., −2, −1, or ``"rising"``.
        align: Whether each symbol has its own gain, phase and timing. By default in logs, and in
            channel estimates whose phase is random from symbol to symbol.
        parts: How real numbers along the last axis form complex ones: ``"pairs"``,
            ``"imag_first"``, ``"halves"`` or ``"real"``.
        decimal: A text table's decimal mark, ``"point"`` or ``"comma"``, where it could be either.
        link: The link that sent the raw IQ samples.
        symbol_period: In seconds, prefix included. It gives the Doppler and the CFO in hertz.
        prefix_ratio: The prefix over the FFT size. It gives the clock offset in ppm.
        datatype: The type of a headerless file's values, by SigMF's name, such as ``"cf32_le"``.
        width: How many channel estimates a headerless file has for each symbol.
        sample_rate: Of raw IQ samples, in hertz.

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
    if width is not None and (isinstance(width, bool) or not isinstance(width, int) or width < 1):
        raise ValueError(f"width= must be a whole number from 1, got {width!r}")
    with opening(path) as file:
        if sigmf.recognises(file) or datatype is not None or width is not None:
            _refuse_known(known)
            contents = _samples_or_vectors(file, link, datatype, width, sample_rate)
        else:
            as_stored = axes is not None or tones is not None
            contents = _contents(file, variable, known, parts, decimal, as_stored)
        recording = arrange(replace(contents, **timing), axes, tones, align)
    for doubt in recording.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return recording


def _samples_or_vectors(
    path: Path,
    link: Link | None,
    datatype: str | None,
    width: int | None,
    sample_rate: float | None,
) -> Contents:
    if sigmf.recognises(path) and width is None:
        return iq.read(samples_of(path, datatype, sample_rate), link)
    with path.open("rb") as file:
        format = _container_format(path, file.read(HEAD), may_be_pickle=False)
    if format or (sigmf.recognises(path) and path.suffix != sigmf.DATA):
        raise ValueError(
            f"it is {format or 'SigMF'}; datatype= and width= are for headerless files"
        )
    if datatype is not None and width is not None:
        return vectors.read(path, datatype, width)
    if datatype is None or link is None:
        raise ValueError(f"for a headerless file, {vectors.how_to_read(path, datatype)}")
    samples = samples_of(path, datatype, sample_rate)
    try:
        return iq.read(samples, link)
    except ValueError as error:
        raise ValueError(
            f"{error}. If it holds channel estimates, give their count in each symbol with width="
        ) from None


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

    def choose(format: str, catalogue: Catalogue) -> Contents:
        catalogue = with_stacks(format, catalogue)
        name, contents = variables.choose(format, catalogue, variable, known, parts)
        is_export = nexmon.is_export(name, contents) and not as_stored
        return nexmon.from_export(contents) if is_export else contents

    is_headerless = path.suffix.lower() in vectors.SUFFIXES
    log = next((log for log in LOGS if log.recognises(head)), None)
    may_be_pickle = log is None and not is_headerless and path.suffix != ".dat"
    if format := _container_format(path, head, may_be_pickle):
        with CONTAINERS[format](path) as catalogue:
            return choose(format, catalogue)
    if is_headerless:
        raise ValueError(f"it has no header, so {vectors.how_to_read(path)}")
    for signature, advice in FOREIGN.items():
        if head.startswith(signature):
            raise ValueError(advice)
    if log is not None:
        _refuse_known(known)
        return log.read(path.read_bytes(), variable)
    if encoding := text.encoding_of(head):
        lines = text.read_lines(path, encoding)
        if octave.recognises(lines):
            return choose("Octave text", octave.read(lines))
        _refuse_known(known)
        if esp32.recognises(lines):
            return esp32.read(lines, variable)
        if variable is not None:
            raise ValueError("a text table holds one array, so variable= does not apply")
        return columns.read(lines, parts, decimal)
    raise ValueError(
        "its format is not recognised, or its start is damaged. torchchan reads .npy, .npz, .mat, "
        "HDF5, .pt, text tables, SigMF, and Intel 5300, Atheros, Nexmon, ESP32, FeitCSI and "
        f"PicoScenes logs. For a headerless file, such as GNU Radio's, {vectors.how_to_read(path)}"
    )


def _refuse_known(known: str | None) -> None:
    if known is not None:
        raise ValueError("it holds no named arrays, so known= does not apply")


def _container_format(path: Path, head: bytes, may_be_pickle: bool) -> str | None:
    """Only two bytes mark a pickle, and other files may start with them too."""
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
        if head.startswith(b"MATLAB"):
            return "MATLAB v7.3"
        return "Octave HDF5" if b"OCTAVE_NEW_FORMAT" in head else "HDF5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5"
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        raise ValueError("the MATLAB header is damaged or cut short")
    if matlab.is_v4(head):
        return "MATLAB v4"
    if may_be_pickle and head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
        return "PyTorch"  # A pickle, as torch.save wrote before its zip format.
    return None
