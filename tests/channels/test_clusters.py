import numpy as np
import pytest
import scipy.special
import torch

from torchchan.channels import FadingChannel, PathBirth
from torchchan.evaluation.bounds import NoBoundError, wiener_bound


def covariance(channel, times, symbols):
    """E[g(s) g*(t)] of each path, ``[paths, times, times]``."""
    _, powers, waves = channel.prior(times, symbols)
    return powers[:, None, None] * (waves @ waves.mH)


@pytest.mark.parametrize("spread", [0, 1, 20, 180])
def test_a_cluster_has_the_correlation_of_a_gaussian_angle(spread):
    channel = FadingChannel(0.02, [0, 2], angles=[30, -110], angle_spread=spread)
    lags, orders = np.arange(0, 601, 25), np.arange(-150, 151)[:, None, None]
    # The Jacobi-Anger expansion, with E[exp(j n angle)] in each term.
    moments = np.exp(
        1j * orders * np.radians([[30], [-110]]) - (orders * np.radians(spread)) ** 2 / 2
    )
    expected = (1j**orders * scipy.special.jv(orders, 2 * np.pi * 0.02 * lags) * moments).sum(0)
    measured = covariance(channel, torch.from_numpy(lags), 600)[:, :, 0]
    np.testing.assert_allclose(measured, expected / 2, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"carrier_offset": 0.01},
        {"angles": [20, 130], "angle_spread": 10},
        {"k_factor": 2, "events": [PathBirth(1, 10, 20)]},
    ],
)
def test_draws_have_the_covariance_of_the_prior(options):
    channel = FadingChannel([0.01, 0.03], [0, 2], [3, 1], changes=[20], **options)
    times = torch.arange(0.0, 50, 7)
    gains = channel.draw((8000,), 50, torch.Generator().manual_seed(0)).gains(times)
    measured = torch.einsum("rsp,rtp->pst", gains, gains.conj()) / 8000
    torch.testing.assert_close(measured, covariance(channel, times, 50), atol=0.03, rtol=0)


def test_clusters_have_no_wiener_bound_and_need_an_angle_each():
    with pytest.raises(NoBoundError):
        wiener_bound(FadingChannel(0.01, angles=[0]), torch.ones(4, 8), 0.1)
    with pytest.raises(ValueError, match="2 delays but 1 angles"):
        FadingChannel(0.01, [0, 1], angles=[0])
