import numpy as np
import pytest

from torchchan.statistics.segments import levels


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_runs_of_noise_are_found_with_their_sample_means(scale):
    truth = scale * np.repeat([1.0, 40.0, 1.0, 8.0], [60, 20, 70, 50])
    energy = truth * np.random.default_rng(0).gamma(8, size=len(truth))
    found = levels(energy, np.full(len(truth), 8.0), 10.0)
    assert np.flatnonzero(np.diff(found)).tolist() == [59, 79, 149]
    assert found[60] == pytest.approx(energy[60:80].mean() / 8)


def test_white_noise_is_one_run():
    energy = np.random.default_rng(1).exponential(size=500)
    assert levels(energy, np.ones(500), 10.0) == pytest.approx(np.full(500, energy.mean()))
