import pytest
import torch

from torchchan.channels import Blockage, FadingChannel, PathBirth, PathDeath, exponential_channel

TIMES = torch.tensor([0.0, 19.5, 20, 25, 30, 59, 65, 70])


def factor(*events):
    """What the events do to the gains of three paths, ``[paths, times]``."""
    plain, changed = (
        exponential_channel(3, doppler=0.01, events=each)
        .draw((), 80, torch.Generator().manual_seed(0))
        .gains(TIMES)
        for each in ((), events)
    )
    return (changed / plain).real.T.round(decimals=9).tolist()


def test_a_path_is_born_and_another_dies():
    assert factor(PathBirth(2, at=20, ramp=10), PathDeath(0, at=20)) == [
        [1, 1, 0, 0, 0, 0, 0, 0],
        [1, 1, 1, 1, 1, 1, 1, 1],
        [0, 0, 0, 0.5, 1, 1, 1, 1],
    ]


def test_blockage_sets_in_and_lifts_linearly_in_decibels():
    blocked, free, _ = factor(Blockage(at=20, depth=40, ramp=10, until=60, paths=[0]))
    assert blocked == [1, 1, 1, 0.1, 0.01, 0.01, 0.1, 1]
    assert free == [1] * 8
    assert [path[-1] for path in factor(Blockage(at=20))] == [0.1] * 3


def test_an_event_on_a_path_that_does_not_exist_is_named():
    with pytest.raises(ValueError, match=r"PathBirth names path 2.*0 to 1"):
        FadingChannel(0.01, [0, 1], events=[PathBirth(2, 10)])
    with pytest.raises(ValueError, match=r"PathDeath\.at must be at least 0"):
        PathDeath(0, -1)
