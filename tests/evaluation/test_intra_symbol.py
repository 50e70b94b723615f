import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.evaluation.intra_symbol import sample_nmse
from torchchan.evaluation.signals import Trial
from torchchan.ofdm import Link
from torchchan.trackers import ICITracker, LSTracker


@pytest.mark.parametrize("tracker", [LSTracker(), ICITracker(16, 4)], ids=["still", "moving"])
def test_the_error_is_that_of_the_taps_at_every_sample(tracker):
    link = Link(16, 4, domain="time")
    frame = link(FadingChannel(0.2, [0, 2]), 2, 3, torch.Generator().manual_seed(0))
    estimate = tracker(frame.received, frame.known)
    response = estimate.channel[..., None].expand(-1, -1, -1, 16)
    if hasattr(estimate, "basis"):
        response = estimate.coefficients @ estimate.basis.mT
    error = torch.fft.ifft(torch.fft.ifftshift(response.mT, -1))
    gains = frame.paths.gains(torch.arange(60) / 20).view(2, 3, 20, 2)[:, :, 4:]
    error[..., [0, 2]] -= gains.to(error)
    power, window = error.abs().square().double(), torch.linspace(0, 2, 16)

    trial = Trial(link, frame, estimate, power=1.0, seconds=0.0)
    windowed = (power.sum(-1) * window**2).mean(-1)
    torch.testing.assert_close(sample_nmse(trial, window=window), windowed, rtol=1e-4, atol=0)
    torch.testing.assert_close(sample_nmse(trial, 1), power[..., 2].mean(-1), rtol=1e-4, atol=0)
