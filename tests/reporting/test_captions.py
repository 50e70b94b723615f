from pathlib import Path

import pytest
import torchchan.conf
from omegaconf import OmegaConf

from tests.evaluation.test_experiment import configure
from torchchan.evaluation.experiment import run_experiment
from torchchan.reporting.captions import caption, describe

CONF = Path(torchchan.conf.__file__).parent


def line(overrides="", swept=()):
    return caption([describe(OmegaConf.to_container(configure(*overrides.split())), swept)])


def test_the_table_states_the_default_caption(tmp_path, capsys):
    run_experiment(configure("snr=10"), tmp_path)
    assert (
        "Rayleigh fading on 6 paths; Doppler 0.005 per symbol, then 0.05 from symbol 8; QPSK; "
        "64 subcarriers; pilots on 1 in 4 subcarriers of every symbol."
    ) in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("channel.doppler=0.01", "; Doppler 0.01 per symbol;"),
        ("channel.changes=[16]", "; Doppler 0.005 per symbol;"),
        ("channel=rician", "Rician fading (K = 10)"),
        ("channel=awgn", "One path that does not fade"),
        ("link=slot channel=tdl channel.speed=60", "Doppler 0.0253 per symbol (60 m/s)"),
        ("channel=tdl channel.doppler=0.1", "TDL-C, 300 ns; Doppler 0.1 per symbol;"),
        ("channel=switching_basis", "switches at symbol 8"),
        ("channel._target_=mine.FadingChannel", "FadingChannel; QPSK"),
        ("link=block", "every subcarrier of 1 in 4 symbols"),
        ("link=preamble", "a preamble of 2 symbols, then no pilots"),
        ("link=impaired", "noise bursts"),
        ("link=impaired link.burst_rate=0", "symbol 8; QPSK"),
        (
            "link.constellation=16qam link.antennas=4 link.streams=2",
            "4 antennas, 2 streams; 16-QAM",
        ),
        ("link.per_bit=true", "SNR is Eb/N0"),
    ],
)
def test_the_caption_follows_overrides(overrides, words):
    assert words in line(overrides)


@pytest.mark.parametrize("path", sorted(CONF.glob("[lc]*/*.yaml")), ids=lambda path: path.stem)
def test_every_link_and_channel_is_described(path):
    assert all(word in line(f"{path.parent.name}={path.stem}") for word in ("Doppler", "pilots"))


@pytest.mark.parametrize(
    ("key", "gone", "kept"),
    [
        ("channel.doppler", "Doppler", "Rayleigh"),
        ("channel.k_factor", "Rayleigh", "Doppler"),
        ("symbols", "from symbol", "QPSK"),
        ("channel", "Doppler", "QPSK"),
        ("link", "pilots", "Doppler"),
        ("link.pilots.spacing", "pilots", "QPSK"),
        ("link@elsewhere", "QPSK", ""),
    ],
)
def test_nothing_that_a_sweep_changes_is_stated(key, gone, kept):
    assert gone not in line(swept=[key])
    assert kept in line(swept=[key])


def test_a_figure_of_several_studies_states_what_they_share():
    assert caption([["slow", "QPSK"], ["fast", "QPSK"]]) == "QPSK."
