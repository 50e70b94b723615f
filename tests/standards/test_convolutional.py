import itertools

import numpy as np
import pytest

from torchchan.standards import convolutional

CODES = [((0o133, 0o171), False), ((0o133, 0o171, 0o165), True)]


@pytest.mark.parametrize(("generators", "tail_biting"), CODES)
def test_encoding_is_convolution_with_the_generators(generators, tail_biting):
    bits = np.random.default_rng(0).integers(2, size=40)
    before = bits if tail_biting else 0 * bits
    taps = [[int(digit) for digit in f"{generator:b}"] for generator in generators]
    expected = np.transpose([np.convolve(np.r_[before, bits], tap)[40:80] % 2 for tap in taps])
    assert (convolutional.encode(bits, generators, tail_biting) == expected).all()


@pytest.mark.parametrize(("generators", "tail_biting"), CODES)
def test_viterbi_finds_what_trying_every_message_finds(generators, tail_biting):
    tail = () if tail_biting else (0,) * 6
    messages = np.array([bits + tail for bits in itertools.product((0, 1), repeat=8)])
    words = np.stack([convolutional.encode(bits, generators, tail_biting) for bits in messages])
    for soft in np.random.default_rng(1).standard_normal((20, *words.shape[1:])):
        best = messages[(words * soft).sum((1, 2)).argmax()]
        assert (convolutional.decode(soft, generators, tail_biting) == best).all()
