"""The cell arrays, with a struct for each packet, that the Intel and Atheros tools return.

The fields follow their ``matlab/read_bfee.c`` and ``matlab/read_log_file.m``.
"""

import math

import numpy as np

from torchchan.recordings.arrays.catalogue import Catalogue
from torchchan.recordings.arrays.variables import make_complex
from torchchan.recordings.contents import Contents, quote, spell
from torchchan.recordings.wifi import atheros, intel
from torchchan.recordings.wifi.packets import assemble, note_left_out

INTEL_FIELDS = ("timestamp_low", "rate", "Nrx", "Ntx")
ATHEROS_FIELDS = ("timestamp", "channel", "nr", "nc")


def recognises(catalogue: Catalogue, struct: str) -> bool:
    return any(_has(catalogue, struct, fields) for fields in (INTEL_FIELDS, ATHEROS_FIELDS))


def read(format: str, catalogue: Catalogue, structs: list[str], variable: str | None) -> Contents:
    """Stack the packets, each with its axes as the tool has them, so that the tones come last."""
    is_intel = _has(catalogue, structs[0], INTEL_FIELDS)
    fields, packets = INTEL_FIELDS if is_intel else ATHEROS_FIELDS, []
    for struct in structs:
        stored = catalogue[f"{struct}.csi"]
        if math.prod(stored.shape) <= 1 or not _has(catalogue, struct, fields[:2]):
            continue
        tones = (30,) if is_intel else atheros.WIDTHS
        if len(stored.shape) != 3 or stored.shape[2] not in tones or max(stored.shape[:2]) > 3:
            raise ValueError(
                f"{quote(f'{struct}.csi')} has shape {spell(stored.shape)}, which is not the "
                "tool's. Save the channel as one array with an axis for the packets"
            )
        clock, setting = (int(catalogue[f"{struct}.{key}"].load().item()) for key in fields[:2])
        csi = make_complex(struct, stored.load(), "real").astype(np.complex64)
        csi = csi.transpose((2, 1, 0) if is_intel else (2, 0, 1))
        # Sorting the chains by antenna leaves zeros for an antenna that was not used.
        csi[:, ~csi.any((0, 2))] = np.nan
        packets.append((intel if is_intel else atheros).packet(clock % 2**32, setting, csi))
    tool = "Intel 5300" if is_intel else "Atheros"
    notes = [f"Stacked {len(packets):,} packets of the {tool} tool along time."]
    note_left_out(len(structs) - len(packets), "have no channel state", notes)
    contents = assemble(format, packets, variable, notes)

    antennas = range(2, contents.received.ndim)
    order = (0, *(reversed(antennas) if is_intel else antennas), 1)
    contents.received = contents.received.transpose(order)
    contents.axes = ["time", *["antenna"] * len(antennas), "subcarrier"]
    if contents.rotation is not None:
        contents.rotation = contents.rotation.ravel()
    return contents


def _has(catalogue: Catalogue, struct: str, fields: tuple[str, ...]) -> bool:
    found = (catalogue.get(f"{struct}.{field}") for field in fields)
    return all(each and math.prod(each.shape) == 1 and each.dtype.kind in "iuf" for each in found)
