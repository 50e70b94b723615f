import math

import pytest
import torch
from torch.testing import assert_close

from torchchan.ofdm.offsets import estimate_offsets

TONES = torch.tensor([*range(-26, 0), *range(1, 27)])


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def ramp(delay):
    return torch.exp(-2j * math.pi * delay * TONES.double())


def test_offsets_that_antennas_share_are_recovered():
    channel, gain = normal(5, 3, 52), normal(5, 1, 1, seed=1)
    delay = torch.tensor([-0.41, -0.013, 0, 0.1234, 0.3], dtype=torch.float64)[:, None, None]
    found = estimate_offsets(gain * ramp(delay) * channel, channel, torch.ones(52), TONES, (1,))
    assert_close(found, (gain, delay, ramp(delay)), rtol=1e-6, atol=1e-6)


def test_no_delay_on_a_fine_grid_fits_noisy_cells_better():
    channel, weight = normal(52), normal(52, seed=1).abs()
    observed = 2j * ramp(0.07) * channel + normal(52, seed=2)
    gain, _, found = estimate_offsets(observed, channel, weight, TONES)
    tried = ramp(torch.linspace(-0.5, 0.5, 20001, dtype=torch.float64)[:, None]) * channel
    gains = (weight * observed * tried.conj()).sum(-1) / (weight * tried.abs().square()).sum(-1)
    least = ((observed - gains[:, None] * tried).abs().square() @ weight).min()
    assert (observed - gain * found * channel).abs().square() @ weight <= least + 1e-9


def test_of_a_combs_aliases_the_nearest_to_zero_is_taken():
    channel, comb = normal(52), (TONES % 4 == 0).double()
    found = estimate_offsets(ramp(0.27) * channel, channel, comb, TONES)
    assert found.delay.item() == pytest.approx(0.02, abs=1e-6)


def test_nothing_to_compare_gives_a_gain_of_zero():
    found = estimate_offsets(normal(52), normal(52), torch.zeros(52), TONES)
    assert (found.gain.item(), found.delay.item()) == (0, 0)
