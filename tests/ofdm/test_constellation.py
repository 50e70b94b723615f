import pytest
import torch

from torchchan.ofdm.constellation import BITS, Constellation, points


def labels(name):
    width = BITS[name]
    return torch.tensor([[int(bit) for bit in f"{n:0{width}b}"] for n in range(2**width)])


@pytest.mark.parametrize("name", BITS)
def test_energy_is_one_and_neighbours_differ_in_one_bit(name):
    values, bits = points(name, torch.complex128), labels(name)
    distance = (values[:, None] - values).abs()
    nearest = torch.isclose(distance, distance[distance > 0].min())
    assert values.abs().square().mean() == pytest.approx(1)
    assert ((bits[:, None] != bits).sum(-1)[nearest] == 1).all()


def test_labels_are_those_of_3gpp():
    assert points("16qam")[0b1011] * 10**0.5 == pytest.approx(-3 + 3j)
    assert points("64qam")[0b000110] * 42**0.5 == pytest.approx(1 + 5j)


@pytest.mark.parametrize("name", BITS)
def test_llrs_and_decisions_match_a_search_of_all_points(name):
    noisy = torch.randn(200, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    distance = (noisy[:, None] - points(name, torch.complex128)).abs().square()
    likelihood, bits = torch.exp(-distance / 0.3), labels(name).double()
    constellation = Constellation(name)
    expected = (likelihood @ bits / (likelihood @ (1 - bits))).log()
    torch.testing.assert_close(constellation.llr(noisy, 0.3), expected, rtol=1e-6, atol=1e-6)
    assert (constellation.decide(noisy) == bits[distance.argmin(-1)]).all()
    assert torch.equal(constellation(bits), points(name))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="one of bpsk"):
        points("8psk")
    with pytest.raises(ValueError, match="noise_variance"):
        Constellation("qpsk").llr(points("qpsk"), -1.0)
    with pytest.raises(ValueError, match="2] bits"):
        Constellation("qpsk")(torch.zeros(4, 3))
