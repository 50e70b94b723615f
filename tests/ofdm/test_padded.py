import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import ZeroPaddedLink


def simulate(delays, snr, doppler=0.0):
    link = ZeroPaddedLink(32, 8, snr=snr, double=True)
    channel = FadingChannel(doppler, delays)
    return link, link(channel, 200, 20, torch.Generator().manual_seed(0))


def test_overlap_add_gives_the_channel_times_the_cell_and_the_stated_noise():
    _, frame = simulate([0, 3, 8], 60, doppler=0.05)
    noise = frame.received - frame.channel * frame.sent
    assert noise.abs().square().mean() == pytest.approx(1e-6, rel=0.02)


def test_a_path_beyond_the_guard_is_a_linear_convolution_with_the_stated_leak():
    link, frame = simulate([0, 20], 300)
    taps = np.zeros(21, complex)
    taps[[0, 20]] = frame.paths.gains(torch.zeros(1))[0, 0, 0, 0]
    sent = link.modem.modulate(frame.sent[0])
    assert (sent[:, 32:] == 0).all()
    expected = np.convolve(sent.flatten(), taps)[: sent.numel()]
    np.testing.assert_allclose(frame.samples[0].flatten(), expected, atol=1e-12)
    leak = (frame.received - frame.channel * frame.sent)[:, 1:].abs().square().mean()
    assert leak == pytest.approx(link.truth(frame.statistics)["noise_and_ici"], rel=0.2)


def test_delays_between_samples_are_refused():
    with pytest.raises(ValueError, match="whole samples"):
        simulate([0, 0.5], 20)
