"""Damaged files end in a recording or in a reader's own message, within caps on memory and time."""

import json
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.recordings import array_writers, log_writers
from torchchan.recordings import open_samples, read

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux"),
    pytest.mark.filterwarnings("ignore"),
]

ROUNDS = int(os.environ.get("TORCHCHAN_FUZZ_ROUNDS", 100))
SPARE_BYTES, CPU_SECONDS = 2**29, 5
EXTREMES = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\x10", b"\1\0\0\0"]
NUMBERS = [b"0", b"-1", b"999999999999", b"1e400", b"1.5", b"", b"null", b'"x"', b"[]"]


@pytest.fixture(autouse=True)
def caps():
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = (
        int(Path("/proc/self/statm").read_text(encoding="utf-8").split()[0])
        * resource.getpagesize()
    )
    handler = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("past the cap on time"))
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, limits)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, handler)


def damaged(records, is_text, random):
    """Change a few places, mostly near the records' starts, and sometimes cut the end."""
    records = [bytearray(record) for record in records]
    for _ in range(random.integers(1, 4)):
        record = records[random.integers(len(records))]
        place = random.integers(min(len(record), random.choice([32, 100, 440])))
        numbers = list(re.finditer(rb"[0-9.]+", record))[:40] if is_text else []
        if numbers and random.random() < 0.7:
            record[slice(*numbers[random.integers(len(numbers))].span())] = random.choice(NUMBERS)
            record += b" " * (not record)
        else:
            patch = EXTREMES[random.integers(5)] if random.random() < 0.5 else random.bytes(1)
            record[place : place + len(patch)] = patch
    data = b"".join(records)
    return data[: random.integers(len(data))] if random.random() < 0.2 else data


def survive(path, records, is_text, load=read):
    random, refused = np.random.default_rng(0), 0
    for _ in range(ROUNDS):
        path.write_bytes(damaged(records, is_text, random))
        signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
        try:
            load(path)
        except ValueError as error:
            # Anything else, and a MemoryError too, was only caught by the last resort.
            assert isinstance(error.__cause__, ValueError), error
            refused += 1
    assert refused < ROUNDS


@pytest.mark.parametrize(("kind", "records"), log_writers.logs().items(), ids=log_writers.logs())
def test_logs(tmp_path, kind, records):
    survive(tmp_path / "log", records, "esp32" in kind)


def test_octave_text(tmp_path):
    rows = list(array_writers.draw(6, 1, 6))
    trace = array_writers.Structs(h=rows, mask=[np.ones((2, 1, 2))] * 6)
    array_writers.octave_text(tmp_path / "a.mat", {"run": {"trace": trace, "rate": 5.0}})
    survive(tmp_path / "a.mat", (tmp_path / "a.mat").read_bytes().splitlines(True), True)


def test_matlab_v4(tmp_path):
    records = []
    for variable in ({"rate": 5.0}, {"title": "walk"}, {"h": array_writers.draw(9, 6)}):
        scipy.io.savemat(tmp_path / "a.mat", variable, format="4")
        records.append((tmp_path / "a.mat").read_bytes())
    survive(tmp_path / "a.mat", records, False)


def test_sigmf_metadata(tmp_path):
    (tmp_path / "a.sigmf-data").write_bytes(bytes(4000))
    counts = dict.fromkeys(("core:offset", "core:num_channels", "core:trailing_bytes"), 2)
    captures = [
        {"core:sample_start": 2 + 100 * k, "core:datetime": f"2026-01-01T00:00:00.00{k}Z"}
        for k in range(3)
    ]
    captures[2] |= {"core:global_index": 900, "core:header_bytes": 4, "core:frequency": 1e9}
    fields = {"core:datatype": "ci16_le", "core:sample_rate": 1e6, **counts}
    text = json.dumps({"global": fields, "captures": captures}, indent=0).encode()

    def load(path):
        samples = open_samples(path)
        for stretch in samples.stretches:
            assert len(samples.read(stretch.start, len(stretch))) == len(stretch)

    survive(tmp_path / "a.sigmf-meta", text.splitlines(True), True, load)
