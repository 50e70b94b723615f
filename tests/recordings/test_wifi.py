"""Logs are written here bit by bit from the tools' published layouts, with known channels."""

import struct

import numpy as np
import pytest
import scipy.io

from torchchan.recordings import read

csiread = pytest.importorskip("csiread")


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
    body = pack_bits((part, 10) for v in csi.ravel() for part in (v.imag, v.real))
    payload = bytes(10) + sender + bytes(8)
    fields = (clock, len(body), 5180, tones > 56, tones, antennas, streams, len(payload))
    record = struct.pack(order + "QHH3xBBBB4xH", *fields) + body + payload
    return struct.pack(order + "H", len(record)) + record


def nexmon(csi, clock, chip=0x65, core=0, sequence=0, sender=bytes(6), floating=None):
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
    head = b"\x11" * 4 + sender + struct.pack("<4H", sequence, core, 36, chip)
    frame = (b"\xff" * 6 + b"NEXMON").ljust(42, b"\0") + head + words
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


@pytest.fixture
def log(tmp_path):
    def load(*records, **options):
        data = b"".join(r.encode() if isinstance(r, str) else r for r in records)
        (tmp_path / "log").write_bytes(data)
        return read(tmp_path / "log", **options)

    return load


def values(recording):
    return recording.restore(recording.received)


def mirrored(tones):
    return sorted([*tones, *(-tone for tone in tones)])


@pytest.mark.parametrize(
    ("wide", "tones"),
    [(False, [*range(-28, 0, 2), -1, *range(1, 28, 2), 28]), (True, range(-58, 59, 4))],
)
def test_intel_tones_antennas_and_streams(log, wide, tones):
    csi = channel(10, tones, 3, 3)
    wirings = [(0, 1, 2), (2, 0, 1)] * 5
    other = struct.pack(">HB", 3001, 0xC1) + bytes(3000)  # Longer than csiread's own buffer.
    recording = log(
        *(other + intel(csi[t][:, w], 1000 * t, w, wide) for t, w in enumerate(wirings))
    )
    assert np.array_equal(values(recording), csi)
    assert (recording.tones, recording.antenna_axes, recording.align) == (tuple(tones), 2, True)


def test_an_antenna_that_a_packet_lacks_is_missing_and_other_streams_are_another_link(log):
    csi = channel(10, range(30), 3, 2)
    records = [intel(packet, 1000 * t) for t, packet in enumerate(csi)]
    records[3], records[6] = intel(csi[3][:, [2, 0]], 3000, (2, 0)), intel(csi[6, ..., :1], 6000)
    recording = log(*records)
    assert recording.received[1, :, 3].isnan().all() and recording.received[:, :, 6].isnan().all()
    assert recording.received.isnan().sum() == 30 * (2 + 6)
    assert np.array_equal(values(recording)[3][:, [0, 2]], csi[3][:, [0, 2]])
    assert np.array_equal(values(log(*records, variable="2"))[6], csi[6, ..., 0])


def test_lost_packets_leave_gaps_across_the_clocks_wrap(log):
    slots = [0, 1, 2, 5, 6, 7, 8, 10, 11]
    csi = channel(9, range(30), 1, 1)
    recording = log(
        *(intel(c, 2**32 - 3500 + 1000 * s + 40 * (s % 3)) for c, s in zip(csi, slots, strict=True))
    )
    assert recording.received[:, 0].isfinite().nonzero().ravel().tolist() == slots
    assert recording.symbol_period == pytest.approx(1e-3, rel=0.05)
    assert np.array_equal(values(recording), csi[..., 0, 0])


@pytest.mark.parametrize("clock", [[4] * 40, [10**6 * (t // 4) + 100 * t for t in range(40)]])
def test_a_dead_clock_or_bursts_keep_every_packet_on_a_short_grid(log, clock):
    csi = channel(40, range(30), 1, 1)
    recording = log(*map(intel, csi, clock))
    assert len(recording.received) <= 160
    assert np.array_equal(values(recording), csi[..., 0, 0])


@pytest.mark.parametrize(("order", "lead"), [("<", b""), (">", b""), ("<", b"\0"), (">", b"\xff")])
@pytest.mark.parametrize("tones", [mirrored(range(1, 29)), mirrored(range(2, 59))], ids=len)
def test_atheros_widths_and_byte_orders(log, order, lead, tones):
    csi = channel(6, tones, 2, 2, size=300)
    recording = log(lead, *(atheros(c, 2000 * t, order) for t, c in enumerate(csi)))
    assert np.array_equal(values(recording), csi)
    assert recording.tones == tuple(tones)


def test_two_senders_are_never_mixed(log):
    csi = channel(12, range(56), 1, 1)
    senders = [bytes([t % 3 == 0] * 6) for t in range(12)]
    recording = log(*(atheros(c, 1000 * t, sender=senders[t]) for t, c in enumerate(csi)))
    seen = recording.received[recording.received[:, 0].isfinite()]
    assert np.array_equal(seen, csi[np.arange(12) % 3 > 0, :, 0, 0])


LEGACY = mirrored(range(1, 27))


@pytest.mark.parametrize(
    ("bins", "live"),
    [
        (64, LEGACY),
        (64, mirrored(range(1, 29))),
        (128, mirrored(range(2, 59))),
        (128, [tone + 32 for tone in LEGACY]),
        (256, mirrored(range(2, 123))),
        (256, [tone + centre for centre in (-96, -32, 32, 96) for tone in LEGACY]),
        (256, [tone + 64 for tone in mirrored(range(2, 59))]),
    ],
    ids=lambda value: str(value if isinstance(value, int) else len(value)),
)
def test_nexmon_keeps_just_the_tones_that_the_frames_fill(log, bins, live):
    csi, used = bins_with_junk(bins, live)
    recording = log(PCAP, *(nexmon(c, 10**4 * t) for t, c in enumerate(csi)))
    assert recording.tones == tuple(live)
    assert np.array_equal(values(recording), csi * used)


@pytest.mark.parametrize(("chip", "floating"), [(3, (9, 5)), (0x6A, (12, 6)), (0x777, None)])
def test_nexmon_cores_and_floating_point_chips(log, chip, floating):
    csi, used = bins_with_junk(64, LEGACY, 2, size=1000 if floating == (12, 6) else 150)
    records = [
        nexmon(c[:, core], 10**4 * t + core, chip, core, t, floating=floating)
        for t, c in enumerate(csi)
        for core in range(2)
    ]
    decoded, expected = values(log(PCAP, *records)), csi * used[:, None]
    scale = np.abs(decoded).sum(1, keepdims=True) / np.abs(expected).sum(1, keepdims=True)
    assert np.allclose(decoded, expected * scale, atol=1)


@pytest.mark.parametrize("secondary", [0, 1, 2])
@pytest.mark.parametrize("espressif", [False, True])
def test_esp32_orders_and_dialects_among_console_noise(log, secondary, espressif):
    tones = np.arange(-32, 32) if secondary else np.fft.fftfreq(64, 1 / 64).astype(int)
    used = np.isin(tones, LEGACY) & (np.arange(64) > 1)
    csi = channel(8, tones) * used
    csi[:, :2] = 101 - 48j
    lines = [esp32(c, 10**4 * t, secondary, espressif) for t, c in enumerate(csi)]
    recording = log("I (31) boot: ESP-IDF\n", *lines[:4], lines[4][:200] + "\n", *lines[5:])
    assert recording.tones == tuple(sorted(tones[used]))
    assert np.array_equal(values(recording), np.delete(csi * used, 4, 0))
    assert recording.received[4].isnan().all()


def logs():
    return {
        "intel": [intel(c, 1000 * t) for t, c in enumerate(channel(8, range(30), 2, 1))],
        "atheros": [atheros(c, 1000 * t) for t, c in enumerate(channel(8, range(56), 2, 1))],
        "nexmon": [
            PCAP * (t == 0) + nexmon(c, 1000 * t)
            for t, c in enumerate(bins_with_junk(64, LEGACY)[0][:8])
        ],
        "esp32": [
            esp32(c, 1000 * t).encode() for t, c in enumerate(bins_with_junk(64, LEGACY)[0][:8])
        ],
    }


@pytest.mark.parametrize("kind", ["intel", "atheros", "nexmon", "esp32"])
def test_a_log_cut_anywhere_keeps_its_whole_packets_and_says_so(log, kind):
    *whole, last = logs()[kind]
    expected = values(log(*whole))
    for size in [*range(9 if kind == "esp32" else 1, 70), len(last) - 3]:
        recording = log(*whole, last[:size])
        assert np.array_equal(values(recording), expected)
        assert any("left out" in note for note in recording.notes)


@pytest.mark.parametrize("kind", ["intel", "atheros", "nexmon", "esp32"])
def test_a_damaged_log_never_crashes(log, kind):
    records, random, outcomes = logs()[kind], np.random.default_rng(0), set()
    starts = np.cumsum([0, *map(len, records[:-1])])
    for _ in range(150):
        data = np.frombuffer(b"".join(records), np.uint8).copy()
        data[random.choice(starts, 3) + random.integers(0, 80, 3)] = random.integers(0, 256, 3)
        try:
            outcomes.add(len(values(log(data.tobytes()))))
        except ValueError as error:
            assert isinstance(error.__cause__, ValueError)
    assert max(outcomes) == 8


def test_measured_logs_agree_with_csireads_own_file_readers(measured):
    peers = {
        "wifi_intel5300.dat": lambda path: csiread.Intel(path, 3, 1, if_report=False),
        "wifi_intel5300_walk.dat": lambda path: csiread.Intel(path, 3, 2, if_report=False),
        "wifi_atheros.dat": lambda path: csiread.Atheros(path, 3, 2, if_report=False),
        "wifi_esp32.csv": lambda path: csiread.ESP32(path, if_report=False),
        "wifi_nexmon_walk.pcap": lambda path: csiread.Nexmon(path, "43455c0", 80, False),
    }
    for name, make in peers.items():
        (peer := make(str(measured / name))).read()
        expected = peer.csi[:, :, [0, 2]] if "0_walk" in name else peer.csi.squeeze()
        ours = values(read(measured / name))
        assert ours.shape == expected.shape
        assert ((ours == expected) | (ours == 0)).mean() > 0.9 and (ours != 0).mean() > 0.8


def test_nexmons_matlab_export_loses_its_junk_and_empty_half(measured):
    recording = read(measured / "wifi_nexmon.mat")
    assert recording.tones == tuple(tone + centre for centre in (-96, -32) for tone in LEGACY)
    assert values(recording).shape == scipy.io.whosmat(measured / "wifi_nexmon.mat")[0][1]
