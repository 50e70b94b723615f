import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.recordings import open_samples
from torchchan.standards import wifi
from torchchan.standards.wifi import fields, search
from torchchan.standards.wifi.symbols import DATA_COLUMNS, TONES, bodies

LINK = wifi.WiFiLink()
# The worked example of IEEE Std 802.11a-1999, Annex G. Its last four bytes are not a valid FCS.
EXAMPLE = bytes.fromhex("0402002e006008cd37a60020d6013cf1006008ad3baf0000")
EXAMPLE += b"Joy, bright spark of divinity,\nDaughter of Elysium,\nFire-insired we trea"


def packet(rate, length=100, seed=0):
    random = np.random.default_rng(seed)
    return LINK.waveform(random.bytes(length - 4), rate, int(random.integers(1, 128))).numpy()


def in_a_row(*parts, gap=320):
    return np.concatenate([np.pad(part, (gap, 0)) for part in (*parts, np.zeros(0))])


def outcomes(samples, rate=20e6):
    return [
        found.reason if isinstance(found, wifi.Skipped) else (found.rate, found.decode().ok)
        for found in wifi.find_packets(samples, rate)
    ]


def test_the_waveform_is_the_standards_worked_example():
    waveform = LINK.waveform(EXAMPLE + bytes.fromhex("da5799ed"), 36, fcs=False).numpy() / 8
    # From Tables G.12 and G.24: SIGNAL, and the first samples of data symbols 2 to 6.
    table = {321: 0.033 - 0.044j, 322: -0.002 - 0.038j, 327: 0.136 - 0.105j, 336: -0.219}
    table |= {481: -0.096 - 0.045j, 561: -0.099 - 0.048j, 641: 0.034 - 0.142j}
    table |= {721: -0.002 + 0.041j, 801: 0.029 + 0.025j, 802: 0.086 - 0.029j}
    assert len(waveform) == 880
    assert waveform[list(table)] == pytest.approx(list(table.values()), abs=1e-3)
    assert fields.with_fcs(EXAMPLE)[-4:].hex() == "673321b6"
    assert outcomes(waveform) == [(36, False)]


@pytest.mark.parametrize(("rate", "carrier"), [(20e6, 140e3), (19.2e6, -290e3), (25e6, 700e3)])
def test_every_rate_is_decoded(record, rate, carrier):
    sent = in_a_row(*(packet(speed, 14 + 7 * speed, speed) for speed in fields.RATES))
    samples = record(sent, 20e6, rate, carrier=carrier, snr=30, delays=(0, 1.5, 4), dc=0.5j)
    assert outcomes(samples, rate) == [(speed, True) for speed in fields.RATES]
    found = next(wifi.find_packets(samples, rate))
    assert found.carrier_offset == pytest.approx(carrier, abs=300)
    assert found.start == pytest.approx(16e-6, abs=1e-7)


def test_the_longest_packet_survives_a_fast_clock_across_two_blocks(record, monkeypatch):
    monkeypatch.setattr(search, "_BLOCK", 4e-4)
    sent = in_a_row(packet(6, 4095), packet(54, 4095), gap=8000)
    samples = record(sent, 20e6, ppm=120, snr=28, delays=(0, 2))
    found = list(wifi.find_packets(samples, 20e6))
    assert [x.decode().ok for x in found] == [True, True]
    assert [x.clock_offset for x in found] == pytest.approx([120, 120], abs=5)


def later_format(*kinds):
    """A packet at 6 Mbit/s, whose first data symbols are marked as in a later format."""
    samples = packet(6, 60)
    for place, kind in enumerate(kinds):
        first = 416 + 80 * place
        source = samples[336:400] if kind == "repeated" else samples[first : first + 64]
        cells = np.fft.fft(source, norm="ortho")[TONES]
        cells[DATA_COLUMNS] *= 1j if kind == "turned" else 1
        samples[first - 16 : first + 64] = bodies(cells)[np.arange(-16, 64)]
    return samples


def test_other_formats_are_named_and_skipped(record):
    bits = np.random.default_rng(0).choice([-1, 1], 300)
    chips = np.kron(bits, [1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1])
    barker = record(chips, 11e6, 20e6, snr=100)
    others = [
        later_format("turned", "turned"),
        later_format("", "turned"),
        later_format("repeated"),
    ]
    sent = in_a_row(packet(24), barker, barker, *others, packet(6), packet(48, 900)[:1500])
    assert outcomes(record(sent, 20e6, carrier=-80e3, snr=20, delays=(0, 1.5))[:-320]) == [
        (24, True),
        *("802.11b", "802.11b", "802.11n", "802.11ac", "802.11ax or later"),
        (6, True),
        "cut short",
    ]


def test_a_damaged_packet_fails_its_fcs(record):
    sent = packet(12, 200)
    sent[1040:1120] *= -1j
    sent[1200:1280] = sent[1280:1360]
    assert outcomes(record(in_a_row(sent), 20e6)) == [(12, False)]


def test_noise_spurs_and_silence_hold_no_packet(record):
    noise = record(np.zeros(200_000), 20e6, snr=0)
    spur = 3 * np.exp(2j * np.pi * 0.11 * np.arange(len(noise)))
    assert outcomes(noise) == outcomes(noise + spur + 5) == outcomes(0 * noise) == []


def test_added_noise_has_the_stated_snr(record):
    (clean,) = wifi.find_packets(3 * record(in_a_row(packet(12, 1000)), 20e6, snr=80), 20e6)
    noisy = clean.with_noise(15, np.random.default_rng(0))
    spread = noisy.received[noisy.data].abs().var().item()
    assert 10 * np.log10(9 / (2 * spread)) == pytest.approx(15, abs=0.3)
    assert clean.with_noise(-15, np.random.default_rng(0)) is None


def test_the_simulated_link_has_the_packets_training_and_pilots():
    run = LINK(FadingChannel(doppler=0.0), 1, 140, torch.Generator().manual_seed(0))
    (found,) = wifi.find_packets(packet(6, 407), 20e6)
    pilots = found.known != 0
    pilots[2, DATA_COLUMNS] = False
    assert torch.equal(run.known[:, 6:59], found.known * pilots)
    assert run.data.sum(-1).tolist() == [0, 0] + [48] * 138


def test_packets_off_the_air(measured):
    paths = sorted((measured / "wifi_packets").glob("*.sigmf-meta"))
    found = [x for path in paths for x in wifi.find_packets(open_samples(path))]
    assert [(x.rate, x.length) for x in found] == [(12, 235), (12, 235), (18, 1056), (54, 235)]
    assert all(x.decode().ok for x in found)
