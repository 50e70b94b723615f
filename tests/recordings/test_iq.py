import json
import math
import re

import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.recordings import read

sigmf = pytest.importorskip("sigmf")

LINKS = {
    "comb": {},
    "scattered": {"pilots": Pilots(spacing=6, stagger=3), "guard": (6, 5), "dc_null": True},
    "block": {"pilots": Pilots(spacing=1, period=7, preamble=2)},
    "antennas": {"subcarriers": 128, "prefix": 9, "antennas": 2},
    "streams": {"pilots": Pilots(spacing=2), "antennas": 2, "streams": 2},
}


def transmit(link, delay, offset, seed=0, symbols=150, doppler=0.002):
    """The link's frame, and its samples ``[samples, channels]`` between stretches of noise."""
    generator = torch.Generator().manual_seed(seed)
    channel = FadingChannel(doppler, delays=(0, 1.4, 3.7), powers=(3, 2, 1))
    frame = link(channel, 1, symbols, generator)
    signal = frame.samples.reshape(link.antennas, -1)
    noise = torch.randn(link.antennas, 3000, dtype=signal.dtype, generator=generator)
    noise *= link.noise_variance**0.5
    signal = torch.cat(
        [noise[:, : max(delay, 0)], signal[:, max(-delay, 0) :], noise[:, -700:]], -1
    )
    times = torch.arange(signal.shape[-1])
    return frame, (signal * torch.exp(2j * math.pi * offset * times / link.grid.subcarriers)).T


def save(folder, samples, datatype="cf32_le", annotations=(), captures=(), **fields):
    values = np.ascontiguousarray(samples.numpy())
    if datatype == "ci16_le":
        values = (values.view(np.float32) * 4000).round().astype("<i2")
    values.tofile(folder / "iq.sigmf-data")
    header = {"datatype": datatype, "sample_rate": 1e6, "num_channels": samples.shape[1], **fields}
    meta = {
        "global": {"core:version": "1.2.0", **{f"core:{k}": v for k, v in header.items()}},
        "captures": [{"core:sample_start": 0, "core:datetime": "2026-01-01T00:00:00Z"}, *captures],
        "annotations": list(annotations),
    }
    (folder / "iq.sigmf-meta").write_text(json.dumps(meta), encoding="utf-8")
    return folder / "iq.sigmf-meta"


def found(recording):
    number, start = re.search(r"Symbol (\d+) .* sample ([-\d,]+)", recording.notes[1]).groups()
    offset = re.search(r"CFO of (\S+)", recording.notes[2])[1]
    return int(number), int(start.replace(",", "")), float(offset)


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize(("delay", "offset"), [(0, 0.0), (37, 0.49), (2011, -3.3), (170, 7.8)])
def test_timing_and_carrier_offset_are_found(tmp_path, name, delay, offset):
    link = Link(domain="time", snr=12, **LINKS[name])
    frame, samples = transmit(link, delay, offset, seed=delay)
    recording = read(save(tmp_path, samples), link=link)
    number, start, measured = found(recording)
    assert number == 0
    assert abs(start - delay) <= 2
    assert measured == pytest.approx(offset, abs=0.02)
    assert abs(recording.received.shape[-2] - 150) <= 1
    assert torch.equal(
        recording.known[..., :140, :],
        frame.known[..., :140, frame.used].expand_as(recording.known[..., :140, :]),
    )
    assert recording.symbol_period == pytest.approx(link.modem.length / 1e6)
    assert recording.prefix_ratio == link.modem.prefix / link.modem.subcarriers


def test_a_recording_may_start_within_the_stream(tmp_path):
    link = Link(domain="time", **LINKS["scattered"])
    _, samples = transmit(link, -(40 * 80 + 50), 1.2)
    number, start, _ = found(read(save(tmp_path, samples, "ci16_le"), link=link))
    assert number == 41
    assert abs(start - 30) <= 2


@pytest.mark.parametrize("stamp", ["00.009437", "00.009"], ids=["exact", "rounded"])
def test_a_gap_in_the_clock_becomes_missing_symbols(tmp_path, stamp):
    link = Link(domain="time", snr=25)
    frame, samples = transmit(link, 0, 1.3)
    later = {"core:sample_start": 6000, "core:datetime": f"2026-01-01T00:00:{stamp}Z"}
    whole = read(save(tmp_path, samples), link=link).received
    cut = torch.cat([samples[:6000], samples[9437:]])
    recording = read(save(tmp_path, cut, captures=[later]), link=link)
    lost = recording.received[:150].isnan().all(-1).nonzero().ravel().tolist()
    assert lost == list(range(75, 118))
    assert torch.equal(recording.known[:149], frame.known.reshape(150, -1)[:149])
    if stamp == "00.009437":
        # One timing and one CFO serve both sides, so the channel does not jump.
        turns = (recording.received[:149] * whole[:149].conj())[:, 30:34].sum(-1)
        assert (turns[118] * turns[74].conj()).angle().abs() < 0.5


def test_samples_lost_without_a_mark_are_not_dropped_in_silence(tmp_path):
    link = Link(domain="time")
    samples = transmit(link, 0, 0.2)[1]
    recording = read(save(tmp_path, torch.cat([samples[:8000], samples[8437:]])), link=link)
    assert "of the samples are left out" in recording.notes[-1]


def test_headerless_samples_read_like_their_sigmf(tmp_path):
    link = Link(domain="time")
    expected = read(save(tmp_path, transmit(link, 10, 0.2)[1]), link=link)
    bare = (tmp_path / "iq.sigmf-data").rename(tmp_path / "iq.bin")
    recording = read(bare, link=link, datatype="cf32_le", sample_rate=1e6)
    assert torch.equal(recording.received, expected.received)
    assert recording.symbol_period == expected.symbol_period


def test_an_archive_reads_like_its_pair_of_files(tmp_path):
    link = Link(domain="time")
    meta = save(tmp_path, transmit(link, 10, 0.2)[1])
    sigmf.fromfile(meta).archive(str(tmp_path / "packed.sigmf"))
    expected = read(meta, link=link).received
    for name in ("packed.sigmf", "iq.sigmf-data"):
        assert torch.equal(read(tmp_path / name, link=link).received, expected)


@pytest.mark.parametrize("other", [{"prefix": 8}, {"subcarriers": 128}, {"subcarriers": 48}])
def test_another_link_is_refused(tmp_path, other):
    meta = save(tmp_path, transmit(Link(domain="time"), 10, 0.2)[1])
    with pytest.raises(ValueError, match="no pilots of the link"):
        read(meta, link=Link(**other))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"annotations": [{"core:sample_start": 0, "core:sample_count": 10**12}]}, "promises"),
        ({"sha512": "0" * 128}, "hash"),
        ({"datatype": "rf32_le"}, "real"),
    ],
)
def test_metadata_that_does_not_fit_is_refused(tmp_path, fields, cause):
    link = Link(domain="time")
    with pytest.raises(ValueError, match=cause):
        read(save(tmp_path, transmit(link, 0, 0, symbols=20)[1], **fields), link=link)


@pytest.mark.parametrize("scale", [0, 1])
def test_noise_or_silence_is_refused(tmp_path, scale):
    noise = torch.randn(20000, 1, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    with pytest.raises(ValueError, match="no pilots of the link"):
        read(save(tmp_path, scale * noise), link=Link())


def test_missing_samples_are_named(tmp_path):
    meta = save(tmp_path, torch.ones(1000, 1, dtype=torch.cfloat))
    (tmp_path / "iq.sigmf-data").unlink()
    with pytest.raises(ValueError, match=r"iq\.sigmf-data"):
        read(meta, link=Link())
