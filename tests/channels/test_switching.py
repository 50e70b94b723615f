import pytest
import torch

from torchchan.channels import SwitchingBasisChannel
from torchchan.models.bases import exponential_basis, yule_walker
from torchchan.ofdm import Link

SETTINGS = {"frequencies": [[-1, 0, 1], [-2, 0, 2]], "shares": [1, 7, 2], "changes": [2]}


def test_the_leakage_moves_to_the_second_basis_and_keeps_its_coefficients():
    channel = SwitchingBasisChannel(16, 4, **SETTINGS, doppler=0.1)
    link = Link(16, 4, domain="time", ici_reach=2)
    ici = link(channel, 4000, 3, torch.Generator().manual_seed(0)).ici[:, :, 0]
    shares = torch.tensor([[0, 0.2, 0.7, 0.1, 0], [0.2, 0, 0.7, 0, 0.1]])
    torch.testing.assert_close(ici[:, 1:].abs().square().mean(0), shares, rtol=0.06, atol=1e-6)
    carried = (ici[:, 2, 0] * ici[:, 1, 1].conj()).mean() / 0.2
    assert carried.item() == pytest.approx(0.9037, abs=0.05)


@pytest.mark.parametrize(
    "fault", [{"frequencies": [[0], [0, 1]]}, {"shares": [1, 1]}, {"changes": []}]
)
def test_bad_settings_are_named(fault):
    with pytest.raises(ValueError, match=next(iter(fault))):
        SwitchingBasisChannel(16, 4, **SETTINGS | fault, doppler=0.1)


def test_fitted_coefficients_have_the_statistics_of_the_yule_walker_model():
    channel = SwitchingBasisChannel(16, 4, **SETTINGS | {"shares": None}, doppler=0.3)
    coefficients = channel.draw([4000], 4, torch.Generator().manual_seed(0)).coefficients[:, :, 0]
    for first, frequencies in zip((0, 2), SETTINGS["frequencies"], strict=True):
        model = yule_walker(exponential_basis(16, frequencies), 0.3, 4)
        now, then = coefficients[:, first], coefficients[:, first + 1]
        scale = model.covariance.diagonal().real.sqrt()
        for left, expected in (now, model.covariance), (then, model.transition @ model.covariance):
            error = (left.mT @ now.conj() / 4000 - expected) / scale / scale[:, None]
            assert error.abs().max() < 0.06
