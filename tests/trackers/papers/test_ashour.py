import torch

from torchchan.channels import FadingChannel, SwitchingBasisChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import AshourTracker


def test_with_the_generators_model_the_imm_is_ahead_and_finds_the_switch(study):
    keys = ["matched_imm", "matched_kalman"]
    imm, kalman = study("ashour", "decided", keys, "runs=6", "symbols=100", snr=20).values()
    assert imm["mse"] < min(-36, kalman["mse"] - 1.5)
    assert imm["delay"] <= 1
    assert imm["lost"] == 0


def test_the_papers_model_is_ahead_on_the_fading_that_it_describes(study):
    point = {"snr": 20, "channel.doppler": 0.125}
    rows = study("ashour", "fitted_known", ["imm", "kalman"], "runs=3", "symbols=40", **point)
    assert rows["imm"]["mse"] < rows["kalman"]["mse"] - 3


def test_it_loses_lock_on_fast_jakes_fading(study):
    rows = study("ashour", "jakes_decided", ["imm"], "runs=6", "symbols=100")
    assert rows["imm"]["lost"] > 0.5


def test_without_noise_it_recovers_the_leakage_and_the_bits():
    link = Link(32, 4, Pilots(symbols=[], preamble=2), snr=90, domain="time", ici_reach=2)
    shares, delays = [1, 98, 1], [0, 1.5]
    channel = SwitchingBasisChannel(32, 4, [[-2, 0, 2]], shares, [], 1e-3, delays)
    frame = link(channel, 2, 6, torch.Generator().manual_seed(0))
    out = AshourTracker(32, 4, 1e-3, delays, None, 1e-9, shares=shares)(frame.received, frame.known)
    torch.testing.assert_close(out.ici[:, 2:], frame.ici[:, 2:], rtol=0, atol=1e-3)
    assert torch.equal(out.bits[:, 2:], frame.bits[:, 2:])


def test_the_preamble_gives_the_least_squares_estimate():
    link = Link(32, 4, Pilots(preamble=2), snr=0, double=True)
    frame = link(FadingChannel(0.01), 3, 2, torch.Generator().manual_seed(0))
    out = AshourTracker(32, 4, 0.01, [0], None, 1.0, frequencies=[[0]])(frame.received, frame.known)
    average = (frame.received / frame.known).mean(-1)
    torch.testing.assert_close(out.channel[..., 0], average, rtol=1e-3, atol=0)
