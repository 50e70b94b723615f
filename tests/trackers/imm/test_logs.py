"""Logs of packets, in which every symbol may have offsets of its own."""

import numpy as np
import pytest
import torch

from torchchan import IMMTracker
from torchchan.trackers.imm.state import Mechanisms

SETTLED = slice(18, None)


def random_log(seed, packets=150):
    """The received cells, the channel and the offsets, each ``[antennas, packets, tones]``."""
    draw = np.random.default_rng(seed)
    antennas, tones, paths = draw.integers(1, 5), draw.choice([30, 56]), draw.integers(2, 9)
    snr, doppler = draw.uniform(15, 38), draw.choice([0.001, 0.003, 0.01, 0.02])
    powers = np.exp(-np.arange(paths) * draw.uniform(0.1, 1))
    angles, phases = draw.uniform(0, 2 * np.pi, (2, antennas, 1, paths, 12))
    turns = 2 * np.pi * doppler * np.cos(angles) * np.arange(packets)[:, None, None]
    gains = np.exp(1j * (turns + phases)).sum(-1) * np.sqrt(powers / (12 * powers.sum()))
    slope = -2j * np.pi * (np.arange(tones) - tones / 2) / 64
    channel = gains @ np.exp(draw.uniform(-1, 4, (paths, 1)) * slope)

    common, own = (1, packets, 1), (antennas, packets, 1)
    decibels = draw.normal(0, draw.choice([0, 1, 3]), common)
    decibels = decibels + draw.normal(0, draw.choice([0, 0.5, 2, 2]), own)
    cycles = draw.random(common) + draw.integers(0, draw.choice([1, 1, 4]), own) / 4
    timing = draw.normal(0, draw.choice([0, 0.3, 1]), common)
    offsets = 10 ** (decibels / 20) * np.exp(2j * np.pi * cycles + timing * slope)
    noise = draw.normal(0, 10 ** (-snr / 20) / 2**0.5, (*channel.shape, 2)) @ [1, 1j]
    return [torch.tensor(part) for part in (channel * offsets + noise, channel * offsets, offsets)]


def track(received, **mechanisms):
    tracker = IMMTracker(align=True, antenna_axes=1)
    tracker._mechanisms = Mechanisms(**mechanisms)
    return tracker(received, torch.ones(received.shape[1:]))


@pytest.mark.parametrize("seed", range(10))
def test_it_beats_the_last_packet_even_if_that_is_given_the_true_offsets(error_db, seed):
    received, channel, offsets = random_log(seed)
    out, held = track(received), (received / offsets).roll(1, 1) * offsets
    assert error_db(out.prediction, received, SETTLED) < error_db(held, received, SETTLED) - 1
    error = error_db(out.channel, channel, SETTLED)
    assert error < error_db(received, channel, SETTLED) - 5
    assert abs(10 * out.variance[:, SETTLED].mean().log10() - error) < 3


def test_free_offsets_that_only_follow_the_prediction_lead_it_astray(error_db):
    logs = [random_log(seed)[0] for seed in range(10)]
    gains = [
        error_db(track(log, gauge=False).prediction, log, SETTLED)
        - error_db(track(log).prediction, log, SETTLED)
        for log in logs
    ]
    assert min(gains) > -0.5
    assert np.mean(gains) > 1


def test_a_log_in_chunks_is_tracked_as_in_one_call():
    received, tracker = random_log(1)[0], IMMTracker(align=True, antenna_axes=1)
    state, parts = None, []
    for chunk in received.split(7, 1):
        out = tracker(chunk, torch.ones(chunk.shape[1:]), state)
        state, parts = out.state, [*parts, out.channel]
    torch.testing.assert_close(torch.cat(parts, 1), track(received).channel)
