"""Writes logs bit by bit, as the capturing tools' own source lays them out."""

import struct

import numpy as np


def channel(packets, tones, *antennas, size=25):
    """Whole-numbered ``[packets, tones, antennas...]``, each packet with its own offsets."""
    random = np.random.default_rng(0)
    tones = np.asarray(tones)
    paths = np.exp(2j * np.pi * random.random((*antennas, 1, 2))) * [1, 0.4]
    response = (paths * np.exp(-1j * tones[:, None] * [0.02, 0.15])).sum(-1)
    offsets = np.exp(
        1j * (random.uniform(0, 7, (packets, 1)) + random.normal(0, 0.03, (packets, 1)) * tones)
    )
    return np.moveaxis(size * response[..., None, :] * offsets, (-2, -1), (0, 1)).round()


def pack_bits(fields):
    number, place = 0, 0
    for value, width in fields:
        number |= (int(value) & (1 << width) - 1) << place
        place += width
    return number.to_bytes(-(-place // 8), "little")


def intel(csi, clock, wired=(0, 1, 2), wide=False):
    _, antennas, streams = csi.shape
    payload = pack_bits(
        field
        for tone in csi
        for field in [(0, 3), *((part, 8) for v in tone.ravel() for part in (v.real, v.imag))]
    )
    wiring = sum(antenna << 2 * chain for chain, antenna in enumerate(wired))
    rate = 0x900 if wide else 0x100
    head = struct.pack(
        "<BI4xBB5xBHH", 0xBB, clock % 2**32, antennas, streams, wiring, len(payload), rate
    )
    return struct.pack(">H", len(head + payload)) + head + payload


def atheros(csi, clock, order="<", sender=bytes(6)):
    tones, antennas, streams = csi.shape
    body = pack_bits((part, 10) for v in csi.swapaxes(1, 2).ravel() for part in (v.imag, v.real))
    payload = bytes(10) + sender + bytes(8)
    fields = (clock, len(body), 5180, tones > 56, tones, antennas, streams, len(payload))
    record = struct.pack(order + "QHH3xBBBB4xH", *fields) + body + payload
    return struct.pack(order + "H", len(record)) + record


def nexmon(
    csi,
    clock,
    chip=0x65,
    core=0,
    sequence=0,
    sender=bytes(6),
    floating=None,
    status=None,
    tail=b"",
    spec=36,
):
    if floating:
        mantissa, exponent = floating
        words = b"".join(
            pack_bits(
                [(0, exponent), (abs(v.imag), mantissa - 1), (v.imag < 0, 1),
                 (abs(v.real), mantissa - 1), (v.real < 0, 1), (0, 32 - exponent - 2 * mantissa)]
            )
            for v in csi
        )  # fmt: skip
    else:
        words = np.stack([csi.real, csi.imag], -1).astype("<i2").tobytes()
    if status:
        first = 4 * 28 if len(csi) == 64 else 0
        words = words[:first] + status + words[first + 12 :]
    head = b"\x11" * 4 + sender + struct.pack("<4H", sequence, core, spec, chip)
    frame = (b"\xff" * 6 + b"NEXMON").ljust(42, b"\0") + head + words + tail
    return struct.pack("<4I", *divmod(clock, 10**6), len(frame), len(frame)) + frame


PCAP = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 2**18, 1)


def bins_with_junk(bins, live, *antennas, size=150):
    tones = np.fft.fftfreq(bins, 1 / bins).astype(int)
    csi = channel(40, tones, *antennas, size=size)
    null = ~np.isin(tones, live)
    noise = np.random.default_rng(1).integers(-3, 4, (2, *csi[:, null].shape))
    csi[:, null] = noise[0] + 1j * noise[1]
    csi[:, 0] = 250
    return csi, ~null


def esp32(csi, clock, secondary=0, espressif=False):
    values = np.stack([csi.imag, csi.real], -1).astype(int).ravel().astype(str)
    common = f"02:00:00:00:00:01,-60,11,1,0,0,1,1,0,0,0,0,-93,0,6,{secondary},{clock},0,101,0"
    if espressif:
        return f'CSI_DATA,7,{common},128,0,"[{",".join(values)}]"\n'
    return f"CSI_DATA,AP,{common},0,1.5,128,[{' '.join(values)} ]\n"


def mirrored(tones):
    return sorted([*tones, *(-tone for tone in tones)])


LEGACY = mirrored(range(1, 27))
# As a Raspberry Pi's 43455c0 wrote them.
STATUS = bytes.fromhex("25f8000000c9808080000000")


def esp32_c6(csi, clock, first_word=0):
    values = np.stack([csi.imag, csi.real], -1).astype(int).ravel().astype(str)
    fields = f"02:00:00:00:00:01,-40,11,-95,20,30,6,{clock},47,0,{len(values)},{first_word}"
    return f'CSI_DATA,7,{fields},"[{",".join(values)}]"\n'


def iwlwifi_header(csi, clock, is_he, size, sender=bytes(6)):
    tones, antennas, streams = csi.shape
    header = bytearray(272)
    header[46:48], header[68:74] = bytes([antennas, streams]), sender
    for place, value in ((0, size), (52, tones), (88, clock), (92, 0x400 if is_he else 0x300)):
        struct.pack_into("<I", header, place, value)
    return bytes(header)


def feitcsi(csi, clock, is_he=False, part="<i2", **fields):
    body = np.stack([csi.real, csi.imag], -1).transpose(1, 2, 0, 3).astype(part).tobytes()
    return iwlwifi_header(csi, clock, is_he, len(body), **fields) + body


def picoscenes(csi, clock, device=0x2000, width=20, is_he=False, version=4, tones=(), framing=1):
    count, antennas, streams = csi.shape
    segments = {"RxSBasic": (3, struct.pack("<HQ", device, clock) + bytes(22))}
    if device == 0x9300:
        body = atheros(csi, 0)[27:-24]
    elif device == 0x5300:
        body = intel(csi, 0)[23:]
    elif device == 0x1234:
        shape = struct.pack("<B4Q", 4, count, streams, antennas, 1)
        values = csi.transpose(1, 2, 0).astype("<c16").tobytes()
        body = np.array(tones, "<i2").tobytes() + b"BBv2" + shape + b"CD\x40C" + values
    else:
        body = np.stack([csi.imag, csi.real], -1).transpose(1, 2, 0, 3).astype("<i2").tobytes()
        segments["RxSBasic"] = (3, bytes(32))
        segments["MVMExtra"] = (1, b"\x10\x01" + iwlwifi_header(csi, clock, is_he, len(body)))
    head = struct.pack("<H", device) + b"C" * (version > 3)
    head += struct.pack("<bHQQI", 3 if is_he else 1, width, 5180 * 10**6, width * 10**6, 312500)
    head += struct.pack("<HBBB", count, streams, antennas, 0) + b"\1\0" * (version > 2)
    head += bytes([0b100100]) + b"\0\0" * (version > 1) + struct.pack("<I", len(body))
    segments["CSI"] = (version, head + body)
    frame = struct.pack("<IHB", 0x20150315, framing, len(segments)) + b"\1\0" * (framing > 1)
    for name, (edition, content) in segments.items():
        segment = bytes([len(name) + 1]) + name.encode() + struct.pack("<xH", edition) + content
        frame += struct.pack("<I", len(segment)) + segment
    frame += struct.pack("<I", 24) * (framing > 1) + b"\x08" + bytes(9) + b"sender" + bytes(8)
    return struct.pack("<I", len(frame)) + frame


def logs():
    return {
        "intel": [intel(c, 1000 * t) for t, c in enumerate(channel(8, range(30), 2, 1))],
        "atheros": [atheros(c, 1000 * t) for t, c in enumerate(channel(8, range(56), 2, 1))],
        "nexmon": [
            PCAP * (t == 0) + nexmon(c, 1000 * t)
            for t, c in enumerate(bins_with_junk(64, LEGACY)[0][:8])
        ],
        "feitcsi": [feitcsi(c, 1000 * t) for t, c in enumerate(channel(8, range(56), 2, 1))],
        "picoscenes": [picoscenes(c, 1000 * t) for t, c in enumerate(channel(8, range(56), 2, 1))],
        "picoscenes sdr": [
            picoscenes(c, 1000 * t, 0x1234, tones=range(20), framing=2)
            for t, c in enumerate(channel(8, range(20), 1, 2))
        ],
        "esp32 c6": [
            esp32_c6(c * (np.arange(57) > 0), 1000 * t).encode()
            for t, c in enumerate(channel(8, np.fft.fftfreq(57, 1 / 57)))
        ],
        "esp32": [
            esp32(c, 1000 * t).encode() for t, c in enumerate(bins_with_junk(64, LEGACY)[0][:8])
        ],
    }
