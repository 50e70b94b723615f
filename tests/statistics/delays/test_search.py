"""The compiled path fit against the textbook likelihood."""

import numpy as np
import pytest

from torchchan.statistics.delays.likelihood import Observed, polish
from torchchan.statistics.delays.paths import Paths
from torchchan.statistics.delays.search import fit_paths

TONES = np.r_[0:20, 22:41]
GAIN = np.linspace(0.5, 1.5, len(TONES))
DELAY, POWER = np.array([0.013, 0.052, 0.31]), np.array([1.0, 0.4, 0.05])
SLOPE = -2j * np.pi * (TONES - TONES.mean())[:, None]
RAMP = GAIN[:, None] * np.exp(SLOPE * DELAY)


def snapshots(noise, count=32):
    random = np.random.default_rng(0)
    gains, errors = (random.normal(size=(n, count, 2)) @ [1, 1j] / 2**0.5 for n in (3, len(TONES)))
    return RAMP @ (gains * POWER[:, None] ** 0.5) + noise**0.5 * errors


def test_a_fit_is_that_of_the_full_covariance():
    seen = snapshots(0.1, count=5)
    fit = polish(Observed(seen, TONES, GAIN, 0.1, 41), DELAY, POWER, 0)
    covariance = (RAMP * POWER) @ RAMP.conj().T + 0.1 * np.eye(len(TONES))
    inverse, basis = np.linalg.inv(covariance), np.hstack([RAMP, SLOPE * RAMP])
    expected = -np.vdot(seen, inverse @ seen).real - 5 * np.linalg.slogdet(covariance / 0.1)[1]
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(fit.ramps, basis.conj().T @ inverse @ basis, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(fit.match, basis.conj().T @ inverse @ seen, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("noise", [1e-2, 1e-6])
def test_the_search_finds_the_paths_and_the_noise(noise):
    found = fit_paths(snapshots(noise), TONES, GAIN, 10 * noise, Paths(np.zeros(0), np.zeros(0)))
    strongest = np.argsort(-found.paths.power)[:3]
    np.testing.assert_allclose(found.paths.delay[strongest], DELAY, atol=0.01 * noise**0.5)
    np.testing.assert_allclose(found.paths.power[strongest], POWER, rtol=0.5)
    assert found.noise == pytest.approx(noise, rel=0.25)
