import math

import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.models.bases import band_window, exponential_basis, legendre_basis, yule_walker


def test_yule_walker_has_the_moments_of_simulated_fading():
    basis = legendre_basis(16, 3)
    paths = FadingChannel(0.3).draw([40000], 2, torch.Generator().manual_seed(0))
    gains = paths.gains(torch.arange(40) / 20).view(-1, 2, 20)[..., 4:]
    before, after = (gains @ torch.linalg.pinv(basis).mT).unbind(1)
    transition, process_noise, covariance = yule_walker(basis, 0.3, prefix=4)
    innovation = after - before @ transition.mT

    def mismatch(left, right, expected):
        scale = (left.abs().square().mean(0)[:, None] * right.abs().square().mean(0)).sqrt()
        return ((left.mT @ right.conj() / len(left) - expected) / scale).abs().max()

    assert mismatch(before, before, covariance) < 0.02
    assert mismatch(innovation, innovation, process_noise) < 0.02
    assert mismatch(innovation, before, 0) < 0.02


@pytest.mark.parametrize("doppler", [0, 1e-5, 0.0125, 0.5])
def test_yule_walker_stays_stable_where_the_terms_are_almost_dependent(doppler):
    model = yule_walker(exponential_basis(64, range(-2, 3)), doppler, prefix=16)
    assert torch.linalg.eigvals(model.transition).abs().max() <= 1 + 1e-9
    assert torch.linalg.eigvalsh(model.process_noise).min() >= 0


def test_no_other_window_leaves_less_ici_outside_the_band():
    generator = torch.Generator().manual_seed(0)
    gains = FadingChannel(0.5).draw([4000], 1, generator).gains(torch.arange(64) / 64)[..., 0]

    def outside(window):
        power = torch.fft.fft(window * gains).abs().square().mean(0)
        return power[3:-2].sum() / power.sum()

    best = band_window(64, 2, 0.5)
    hann = 1 - torch.cos(2 * math.pi * torch.arange(64) / 64)
    nudges = torch.randn(20, 5, generator=generator, dtype=torch.complex128)
    rivals = [hann, *(best + 0.01 * nudges @ exponential_basis(64, range(-2, 3)).mT)]
    assert outside(best) < min(map(outside, rivals))
    assert best.square().mean() == pytest.approx(1)
