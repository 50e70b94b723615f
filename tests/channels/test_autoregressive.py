import pytest
import torch

from torchchan.channels import AutoregressiveChannel


def test_taps_are_stationary_with_the_yule_walker_correlation():
    channel = AutoregressiveChannel([1.0, 0.25], coefficients=[-0.975, 0.95])
    taps = channel.draw([8000], 30, torch.Generator().manual_seed(0)).values
    for start in (0, 27):
        assert taps[:, start].abs().square().mean(0).tolist() == pytest.approx([1, 0.25], rel=0.05)
        lags = (taps[:, start + 1 : start + 3, 0] * taps[:, start, :1].conj()).mean(0).real
        assert lags.tolist() == pytest.approx([0.5, -0.4625], abs=0.04)
    assert channel.process.process_variance == pytest.approx(0.0731, rel=1e-3)


@pytest.mark.parametrize("doppler", [0.0, 0.001, 0.01])
def test_the_driving_variance_is_the_closed_form(doppler):
    process = AutoregressiveChannel(doppler=doppler).process
    a1, a2 = process.coefficients
    expected = (1 - a2) * (1 + a2 - a1) * (1 + a2 + a1) / (1 + a2)
    assert process.process_variance == pytest.approx(expected, rel=1e-3, abs=0)


def test_an_unstable_process_is_refused():
    with pytest.raises(ValueError, match=r"radius 1\.5"):
        AutoregressiveChannel(coefficients=[0.975, -0.95])
