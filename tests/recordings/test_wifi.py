import struct

import numpy as np
import pytest
import scipy.io

from tests.recordings.log_writers import (
    LEGACY,
    PCAP,
    STATUS,
    atheros,
    bins_with_junk,
    channel,
    esp32,
    esp32_c6,
    feitcsi,
    intel,
    logs,
    mirrored,
    nexmon,
    pack_bits,
    picoscenes,
)
from torchchan.recordings import read


@pytest.fixture
def log(tmp_path):
    def load(*records, **options):
        data = b"".join(r.encode() if isinstance(r, str) else r for r in records)
        (tmp_path / "log").write_bytes(data)
        return read(tmp_path / "log", **options)

    return load


def values(recording):
    return recording.restore(recording.received)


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


def test_atheros_antennas_change_fastest_within_a_tone(log):
    # The order of fill_csi_matrix's loops, with 10 · antenna + stream for each value.
    body = pack_bits((part, 10) for v in [11, 21, 31, 12, 22, 32] * 56 for part in (0, v))
    record = atheros(np.zeros((56, 3, 2)), 0)
    csi = values(log(record[:27] + body + record[27 + len(body) :]))
    assert (csi == [[11, 12], [21, 22], [31, 32]]).all()


def test_two_senders_are_never_mixed(log):
    csi = channel(12, range(56), 1, 1)
    senders = [bytes([t % 3 == 0] * 6) for t in range(12)]
    recording = log(*(atheros(c, 1000 * t, sender=senders[t]) for t, c in enumerate(csi)))
    seen = recording.received[recording.received[:, 0].isfinite()]
    assert np.array_equal(seen, csi[np.arange(12) % 3 > 0, :, 0, 0])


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


VHT = {64: mirrored(range(1, 29)), 128: mirrored(range(2, 59)), 256: mirrored(range(2, 123))}


def rotation(tones, factor):
    """802.11ac's turn of the upper half at 40 MHz, and of all from tone -64 at 80 MHz."""
    return np.where(np.asarray(tones) >= (0 if max(tones) < 64 else -64), factor, 1)


@pytest.mark.parametrize(("bins", "factor"), [(64, 1), (128, 1j), (128, -1j), (256, -1), (256, 1)])
@pytest.mark.parametrize(("chip", "floating"), [(0x65, None), (3, (9, 5)), (0x6A, (12, 6))])
def test_nexmon_status_words_go_and_the_rotation_is_off_only_for_tracking(
    log, bins, factor, chip, floating
):
    csi, used = bins_with_junk(bins, VHT[bins])
    tones = np.fft.fftfreq(bins, 1 / bins)
    stored = csi * rotation(tones, factor)
    used &= tones != (28 if bins == 64 else 2)
    # A large exponent, by which the other values would be scaled to nothing.
    status = b"\x0f" + STATUS[1:] if floating else STATUS
    options = {"chip": chip, "floating": floating, "status": status}
    recording = log(PCAP, *(nexmon(c, 10**4 * t, **options) for t, c in enumerate(stored[:12])))
    scale = 8 if floating else 1  # The largest part has 8 bits, and is given 11.
    assert np.array_equal(values(recording), scale * stored[:12] * used)
    assert np.array_equal(
        recording.received, scale * np.fft.fftshift(csi[:12], -1)[:, np.fft.fftshift(used)]
    )


@pytest.mark.parametrize("streams", [[0, 1], [0]], ids=["both logged", "one logged"])
def test_nexmon_pilots_of_a_frame_with_two_streams_are_left_out(log, streams):
    csi, _ = bins_with_junk(256, VHT[256], 2)
    pilots = mirrored([11, 39, 75, 103])
    csi[:, pilots] = csi[:, pilots].sum(-1, keepdims=True) * [1, 0]
    records = [
        nexmon(c[:, stream], 10**4 * t, core=8 * stream, sequence=t)
        for t, c in enumerate(csi[:10])
        for stream in streams
    ]
    assert set(log(PCAP, *records).tones) == set(VHT[256]) - set(pilots)


@pytest.mark.parametrize(("bins", "spec"), [(64, 36), (64, 0xD024), (128, 0xD826), (256, 0xE02A)])
def test_nexmon_words_behind_the_values_are_passed_over(log, bins, spec):
    csi, used = bins_with_junk(bins, VHT[bins])
    records = (nexmon(c, 10**4 * t, spec=spec, tail=b"junk" * 32) for t, c in enumerate(csi[:10]))
    assert np.array_equal(values(log(PCAP, *records)), csi[:10] * used)


@pytest.mark.parametrize(("bins", "spec", "cause"), [(512, 36, "only 20"), (100, 0xD826, "100 of")])
def test_nexmon_packets_of_another_width_are_refused(log, bins, spec, cause):
    with pytest.raises(ValueError, match=cause):
        log(PCAP, nexmon(np.ones(bins), 0, spec=spec))


@pytest.mark.parametrize("order", [np.fft.ifftshift, np.asarray], ids=["fft", "rising"])
@pytest.mark.parametrize(
    ("bins", "fields", "live", "factor"),
    [
        (53, 1, LEGACY, 1),
        (57, 2, VHT[64], 1),
        (64, 1, VHT[64], 1),
        (64, 1, LEGACY, 1),
        (64, 2, VHT[64], 1),
        (117, 1, VHT[128], 1j),
        (128, 1, VHT[128], 1j),
        (245, 1, VHT[256], 1),
        (256, 1, VHT[256], 1),
    ],
    ids=lambda value: str(len(value) if isinstance(value, list) else value),
)
def test_esp32_c5_and_c6_layouts(log, order, bins, fields, live, factor):
    tones = order(np.arange(bins) - bins // 2)
    csi = channel(8, tones) * np.isin(tones, live) * rotation(tones, factor)
    lines = [esp32_c6(np.tile(c, fields), 10**4 * t) for t, c in enumerate(csi)]
    recording = log(*lines[:7], lines[7].replace("[", "[1,2,"))
    assert recording.tones == tuple(live)
    assert np.array_equal(values(recording), np.pad(csi[:7], [(0, 0), (0, bins * fields - bins)]))
    assert np.array_equal(recording.received, channel(8, live)[:7])
    assert recording.symbol_period == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("CSI_DATA,7,", ""),
        (",", ";"),
        ("0000,", "0000.0,"),
        (",20000,", ',"20,000",'),
        ("\n", "\r"),
    ],
)
def test_esp32_logs_that_went_through_a_spreadsheet(log, old, new):
    lines = [line.decode() for line in logs()["esp32 c6"]]
    lines = [line.replace("000,47", "0000,47") for line in lines]
    recording = log(*(line.replace(old, new) for line in lines))
    assert np.array_equal(recording.received, log(*lines).received)
    assert recording.symbol_period == pytest.approx(0.01)


def test_esp32_c5_invalid_first_words_and_12_bit_values_are_not_taken_as_channel(log):
    csi = channel(8, np.fft.fftfreq(53, 1 / 53)) * (np.arange(53) > 0)
    lines = [esp32_c6(c, 10**4 * t, first_word=1) for t, c in enumerate(csi)]
    assert set(LEGACY) - set(log(*lines).tones) == {1}
    with pytest.raises(ValueError, match="12-bit"):
        log(*(esp32_c6(c.real % 16 + 1j * c.imag, 10**4 * t) for t, c in enumerate(csi)))


# The pilots' places are those of FeitCSI's include/Csi.h, up to the middle of the band.
@pytest.mark.parametrize(
    ("is_he", "upper", "pilots", "padding"),
    [
        (False, range(1, 27), [5, 19], 0),
        (False, range(1, 29), [7, 21], 0),
        (False, range(2, 59), [5, 33, 47], 0),
        (False, range(2, 123), [19, 47, 83, 111], 0),
        (False, [*range(6, 127), *range(130, 251)], [19, 47, 83, 111, 130, 158, 194, 222], 14),
        (True, range(2, 123), [6, 32, 74, 100], 0),
        (True, range(3, 245), [6, 32, 74, 100, 140, 166, 208, 234], 0),
        (True, range(3, 501), [32, 100, 166, 234, 274, 342, 408, 476], 0),
        (
            True,
            [*range(12, 510), *range(515, 1013)],
            [32, 100, 166, 234, 274, 342, 408, 476, 519, 587, 653, 721, 761, 829, 895, 963],
            28,
        ),
    ],
)
@pytest.mark.parametrize("write", [feitcsi, picoscenes])
def test_wifi_6_cards_tones_pilots_and_padding(log, write, is_he, upper, pilots, padding):
    tones = np.array(mirrored(upper))
    used = ~np.isin(np.abs(tones), -tones[pilots])
    csi = channel(4, tones, 2, 2, size=200)
    stored = np.insert(csi, [len(upper)] * padding, 0, axis=1)
    recording = log(*(write(c, 5000 * t, is_he=is_he) for t, c in enumerate(stored)))
    assert recording.tones == tuple(tones[used])
    assert np.array_equal(values(recording), csi * used[:, None, None])
    assert (recording.align, recording.symbol_period) == (True, pytest.approx(0.005))


def test_feitcsi_after_the_tools_processing_and_from_two_senders(log):
    csi = channel(9, VHT[64], 2, 1) / 4
    records = [
        feitcsi(c, 1000 * t, part="<f8", sender=bytes([t > 5] * 6)) for t, c in enumerate(csi)
    ]
    assert np.array_equal(values(log(*records))[:6, :7], csi[:6, :7, :, 0])
    assert np.array_equal(values(log(*records, variable="2"))[6:, :7], csi[6:, :7, :, 0])


@pytest.mark.parametrize(("version", "framing"), [(1, 1), (2, 1), (3, 1), (4, 2)])
@pytest.mark.parametrize(
    ("device", "tones"), [(0x9300, VHT[128]), (0x5300, range(-58, 59, 4)), (0x1234, VHT[128])]
)
def test_picoscenes_devices_and_versions(log, device, tones, version, framing):
    csi = channel(3, tones, 3, 2)
    options = {"version": version, "tones": tones, "framing": framing}
    recording = log(*(picoscenes(c, 1000 * t, device, 40, **options) for t, c in enumerate(csi)))
    assert recording.tones == tuple(tones)
    assert np.array_equal(values(recording), csi)
    assert b"sender".hex(":") in recording.notes[1]


def test_picoscenes_of_a_later_version_is_named(log):
    with pytest.raises(ValueError, match="CSI of version 9"):
        log(picoscenes(channel(1, range(56), 1, 1)[0], 0, version=9))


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


@pytest.mark.parametrize("kind", logs())
def test_a_log_cut_anywhere_keeps_its_whole_packets_and_says_so(log, kind):
    *whole, last = logs()[kind]
    expected = values(log(*whole))
    for size in [*range(9 if "esp32" in kind else 1, 70, 3), len(last) - 3]:
        recording = log(*whole, last[:size])
        assert np.array_equal(values(recording), expected)
        assert any("left out" in note for note in recording.notes)


def test_measured_logs_agree_with_csireads_own_file_readers(measured):
    csiread = pytest.importorskip("csiread")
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
        if "atheros" in name:  # csiread takes the streams to change fastest.
            expected = expected.reshape(-1, 56, 2, 3).swapaxes(2, 3)
        ours = values(read(measured / name))
        assert ours.shape == expected.shape
        assert ((ours == expected) | (ours == 0)).mean() > 0.9 and (ours != 0).mean() > 0.8


def test_nexmons_matlab_export_loses_its_junk_and_empty_half(measured):
    recording = read(measured / "wifi_nexmon.mat")
    assert recording.tones == tuple(tone + centre for centre in (-96, -32) for tone in LEGACY)
    assert values(recording).shape == scipy.io.whosmat(measured / "wifi_nexmon.mat")[0][1]


@pytest.mark.parametrize(
    ("name", "tones"),
    [
        ("files/nexmon_4358_2x2.pcap", 234),
        ("files/nexmon_80_status.pcap", 241),
        ("files/feitcsi_he80.csi", 980),
        ("files/picoscenes_ax200.csi", 52),
        ("files/esp32c6.csv", 56),
    ],
)
def test_sample_logs_give_a_channel_without_spikes_or_flips(measured, name, tones):
    recording = read(measured / name)
    csi = recording.received[..., :1, :].numpy().reshape(-1, tones)
    evenly = np.convolve(np.diff(recording.tones) == 1, [1, 1], "valid") == 2
    bends = np.abs(csi[:, 2:] * csi[:, :-2] - csi[:, 1:-1] ** 2)[:, evenly]
    assert (bends / np.square(np.abs(csi)).mean(-1, keepdims=True)).max() < 0.7
