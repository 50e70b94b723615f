import csv
import json
import sys

import numpy as np
import pytest
import torch

from torchchan.cli.evaluate import main
from torchchan.evaluation.captures import figures
from torchchan.evaluation.captures.log import Thinned
from torchchan.standards.lte import LTELink
from torchchan.standards.wifi import WiFiLink

SECRET = b"\x0a\x1b\x2c\x3d\x4e\x5fnobody's business"


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Run the command in this process, and return its exit status and what it printed."""

    def run(*arguments, draw=False):
        for name in () if draw else ("draw_constellations", "draw_channels", "draw_curve"):
            monkeypatch.setattr(figures, name, lambda *_: None)
        monkeypatch.setattr(sys, "argv", ["evaluate", *arguments, f"output_dir={tmp_path / 'out'}"])
        try:
            main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return run


def results(tmp_path):
    return json.loads((tmp_path / "out" / "results.json").read_text(encoding="utf-8"))


def test_a_headerless_lte_capture_gives_its_cell_and_mibs(command, record, tmp_path):
    link = LTELink(cell_id=333, streams=2, tdd_configuration=1)
    sent = link.waveform(2, torch.Generator().manual_seed(0))
    samples = record(sent, 1.92e6, carrier=-61e3, snr=10, delays=(0, 2))
    (samples.view(np.float32) * 20 + 128).astype(np.uint8).tofile(tmp_path / "cell.bin")
    capture = f"data={tmp_path / 'cell.bin'}", "datatype=cu8", "sample_rate=1920000", "link=lte"
    status, text, errors = command(*capture, "added_snr=-25", "noise_draws=1")
    assert (status, errors) == (0, "")
    assert "LTE cell 333: TDD, 2 ports, 6 resource blocks." in text and "-61.0" in text
    keys = "estimator", "added_snr", "cell_id", "crc_ok", "crc_total"
    assert [tuple(map(row.get, keys)) for row in results(tmp_path)["rows"]] == [
        ("IMM", None, 333, 2, 2),
        ("Textbook", None, 333, 2, 2),
        ("IMM", -25, 333, 0, 2),
        ("Textbook", -25, 333, 0, 2),
    ]
    estimate = np.load(tmp_path / "out" / "estimate.npy")
    assert estimate.shape == (20, 2, 73)
    assert np.flatnonzero(np.isnan(estimate[:10, 0, 0])).tolist() == [2, 3, 7, 8]
    assert np.nanmean(np.abs(estimate) ** 2) == pytest.approx((20 / 128) ** 2, rel=0.2)


def test_ports_that_share_their_statistics_are_estimated_better(command, record, tmp_path):
    sent = LTELink(cell_id=7, streams=4).waveform(2, torch.Generator().manual_seed(0))
    capture = f"data={tmp_path / 'cell.npy'}", "sample_rate=1920000", "link=lte"
    np.save(tmp_path / "cell.npy", record(sent, 1.92e6, snr=5, delays=(0, 2)))
    ripple = []
    for flag in ("true", "false"):
        status, text, _ = command(*capture, f"share_ports={flag}")
        assert status == 0 and ("statistics together" in text) == (flag == "true")
        # The channel is steady, so whatever moves in the estimate is its error.
        ripple.append(np.abs(np.load(tmp_path / "out" / "estimate.npy")).var(0).mean())
    assert ripple[0] < 0.8 * ripple[1]


def test_decisions_pass_more_packets_and_nothing_sent_is_kept(command, record, tmp_path):
    sent = np.pad(WiFiLink().waveform(10 * SECRET, 54).numpy(), 300)
    np.save(tmp_path / "air.npy", record(sent, 20e6, carrier=30e3, snr=45))
    capture = f"data={tmp_path / 'air.npy'}", "sample_rate=20e6", "link=wifi"
    status, text, _ = command(*capture, "added_snr=18.5", "noise_draws=6", draw=True)
    counts = [row["crc_ok"] for row in results(tmp_path)["rows"]]
    assert status == 0 and counts[:2] == [1, 1] and counts[2] >= counts[3] + 2
    files = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert {"constellation.png", "channel.png", "crc.png", "estimate.npy"} < files.keys()
    everything = b"".join([text.encode(), *files.values()])
    assert not any(x in everything for x in (SECRET[:6], SECRET[6:], b"0a1b2c", b"0a:1b:2c"))
    (line,) = csv.DictReader(files["crc.csv"].decode().splitlines())
    assert (line["rate"], line["length"], line["crc_ok"]) == ("54", "234", "1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["link=wifi", "sample_rate=20e6"], "noise.bin: no Wi-Fi packet was found. Looked for"),
        (["link=lte"], "give sample_rate="),
        (["link=lte", "sample_rate=2e6", "estimator=perfect"], "from a simulation"),
        (["added_snr=3"], "needs data=CAPTURE, with link=lte or link=wifi"),
    ],
)
def test_a_failure_is_one_short_line(command, record, tmp_path, arguments, message):
    record(np.zeros(30_000), 1.0).tofile(tmp_path / "noise.bin")
    status, _, errors = command(f"data={tmp_path / 'noise.bin'}", "datatype=cf32_le", *arguments)
    assert status == 1 and message in errors and errors.count("\n") == 1
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("link", ["lte", "wifi"])
def test_both_names_are_simulated_links_too(command, tmp_path, link):
    small = "symbols=28", "runs=1", "snr=20", "channel=jakes", "channel.doppler=0.001"
    status, *_ = command(f"link={link}", *small, "~figures.snr", "~figures.time")
    errors = {row["key"]: row["nmse"] for row in results(tmp_path)["rows"]}
    assert status == 0 and errors["chosen"] < min(errors["ls"], -20)


def test_a_thinned_list_stays_short_and_even():
    kept = Thinned(8)
    for item in range(100):
        kept.offer(item)
    assert kept == list(range(0, 100, 16))
