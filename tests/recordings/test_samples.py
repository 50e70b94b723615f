import json
import tracemalloc
import zipfile

import numpy as np
import pytest

from torchchan.recordings import open_samples

RAMP = (np.arange(1, 1001) * (1 - 2j)).astype(np.complex64)
WIDE = [f"c{kind}_{order}" for kind in ("f32", "f64", "i16", "u16") for order in ("le", "be")]


def save(folder, data, captures=({"sample_start": 0},), annotations=(), **fields):
    def core(entries):
        return {f"core:{key}": value for key, value in entries.items()}

    fields = {"version": "1.2.0", "datatype": "cf32_le", "sample_rate": 1e6, **fields}
    meta = {
        "global": core(fields),
        "captures": list(map(core, captures)),
        "annotations": list(map(core, annotations)),
    }
    (folder / fields.get("dataset", "iq.sigmf-data")).write_bytes(bytes(data))
    (folder / "iq.sigmf-meta").write_text(json.dumps(meta), encoding="utf-8")
    return folder / "iq.sigmf-meta"


def everything(samples):
    return samples.read(0, len(samples))


@pytest.mark.parametrize("datatype", ["cu8", "ci8", "ci32_le", "cu32_be", *WIDE])
def test_each_datatype_reads_as_the_sigmf_package_has_it(tmp_path, datatype):
    sigmf = pytest.importorskip("sigmf")
    data = np.random.default_rng(0).integers(60, 68, 960, np.uint8) if "f" in datatype else None
    data = np.random.default_rng(0).bytes(960) if data is None else data
    meta = save(tmp_path, data, datatype=datatype)
    expected = sigmf.fromfile(meta).read_samples()
    (tmp_path / "bare.bin").write_bytes(bytes(data) + b"\0")
    for samples in (open_samples(meta), open_samples(tmp_path / "bare.bin", datatype, 1e6)):
        assert (len(samples), samples.sample_rate) == (len(expected), 1e6)
        assert everything(samples).dtype == np.complex64
        np.testing.assert_allclose(everything(samples), expected, atol=1e-6)


def test_channels_are_interleaved_and_the_outside_is_zero(tmp_path):
    tuned = [{"sample_start": 0, "frequency": 2.4e9}]
    samples = open_samples(save(tmp_path, RAMP, tuned, num_channels=2))
    assert (len(samples), samples.channels, samples.frequency) == (500, 2, 2.4e9)
    assert samples.read(-1, 3, channel=1).tolist() == [0, RAMP[1], RAMP[3]]
    assert samples.read(499, 2).tolist() == [RAMP[998], 0]
    assert not samples.read(600, 5).any()


@pytest.mark.parametrize("first", [0, 10**9])
def test_indices_may_count_from_an_offset(tmp_path, first):
    marks = [{"sample_start": first + 900, "sample_count": 100}]
    meta = save(tmp_path, RAMP, [{"sample_start": first}], marks, offset=10**9)
    assert np.array_equal(everything(open_samples(meta)), RAMP)


@pytest.mark.parametrize(
    ("earlier", "later", "lost"),
    [
        ({}, {"global_index": 650}, 250),
        ({"global_index": 7000}, {"global_index": 7400}, 0),
        (
            {"datetime": "2026-01-01T23:59:59.9999Z"},
            {"datetime": "2026-01-02T00:00:00.00055Z"},
            250,
        ),
        ({"datetime": "2026-01-01T00:00:00Z"}, {"datetime": "2026-01-01T00:00:00.000403000Z"}, 3),
        ({"datetime": "2026-01-01T00:00:00.000Z"}, {"datetime": "2026-01-01T00:00:00.001Z"}, 0),
    ],
)
def test_lost_samples_keep_their_place(tmp_path, earlier, later, lost):
    captures = [{"sample_start": 0, **earlier}, {"sample_start": 400, **later}]
    samples = open_samples(save(tmp_path, RAMP, captures))
    assert np.array_equal(everything(samples), np.insert(RAMP, [400] * lost, 0))
    split = [range(400), range(400 + lost, 1000 + lost)]
    assert samples.stretches == (split if lost else [range(1000)])


def test_another_formats_headers_are_skipped(tmp_path):
    data = b"head" + RAMP[:500].tobytes() + b"hd" + RAMP[500:].tobytes() + b"the very end"
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 500, "header_bytes": 2}]
    meta = save(tmp_path, data, captures, dataset="other.dat", trailing_bytes=12)
    assert np.array_equal(everything(open_samples(meta)), RAMP)


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives_of_the_sigmf_package_are_read(tmp_path, suffix):
    sigmf = pytest.importorskip("sigmf")
    sigmf.fromfile(save(tmp_path, RAMP)).archive(str(tmp_path / f"packed{suffix}"))
    assert np.array_equal(everything(open_samples(tmp_path / f"packed{suffix}")), RAMP)


def test_a_long_capture_is_not_loaded(tmp_path):
    meta = save(tmp_path, bytes(2**24), datatype="ci8")
    with zipfile.ZipFile(tmp_path / "iq.sigmf.zip", "w", zipfile.ZIP_DEFLATED, True, 1) as archive:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            archive.write(path, path.name)
    with (tmp_path / "long.bin").open("wb") as file:
        file.truncate(2**34)
    tracemalloc.start()
    for name, count in (("iq.sigmf.zip", 2**23), ("long.bin", 2**33)):
        samples = open_samples(tmp_path / name, "ci8")
        assert len(samples) == count
        assert len(samples.read(count - 500, 1000)) == 1000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize(
    ("later", "fields", "cause"),
    [
        ({"frequency": 2e9}, {}, "different frequencies"),
        ({"global_index": 3}, {}, "overlap"),
        ({"datetime": "2026-01-02T00:00:00Z"}, {}, "save each apart"),
        ({"datetime": "noon"}, {}, "ISO 8601"),
        ({}, {"datatype": "complex"}, "such as cf32_le"),
        ({}, {"num_channels": 0}, "core:num_channels"),
        ({}, {"dataset": "./iq.sigmf-data"}, "same folder"),
    ],
)
def test_metadata_that_makes_no_stream_is_refused(tmp_path, later, fields, cause):
    first = {"sample_start": 0, "frequency": 1e9, "datetime": "2026-01-01T00:00:00Z"}
    with pytest.raises(ValueError, match=cause):
        open_samples(save(tmp_path, RAMP, [first, {"sample_start": 9, **later}], **fields))


def test_a_headerless_file_asks_for_its_datatype(tmp_path):
    RAMP.tofile(tmp_path / "iq.bin")
    with pytest.raises(ValueError, match=r"iq\.bin: .* needs datatype="):
        open_samples(tmp_path / "iq.bin")
