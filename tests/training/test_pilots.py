import pytest
import torch

from torchchan.ofdm import Pilots
from torchchan.training.pilots import IrregularPilots

TIMES = torch.arange(200)


def test_thinning_keeps_its_share_of_the_comb_however_the_symbols_are_asked_for():
    pilots, comb = IrregularPilots(2, kept=0.3, seed=5), Pilots(2).mask(TIMES, 64)
    mask = pilots.mask(TIMES, 64)
    assert not (mask & ~comb).any()
    assert mask.sum() / comb.sum() == pytest.approx(0.3, abs=0.03)
    assert pilots.mask(TIMES[70:], 64).equal(mask[70:])


def test_an_allocation_is_one_piece_of_the_band_and_lasts_its_dwell():
    blocks = IrregularPilots(1, narrowest=0.25, dwell=10).mask(TIMES, 64).unflatten(0, (-1, 10))
    assert (blocks == blocks[:, :1]).all()
    assert (blocks[:, 0].diff().sum(-1) <= 2).all() and blocks[:, 0].sum(-1).min() >= 16
    assert len(blocks[:, 0].unique(dim=0)) > 10
