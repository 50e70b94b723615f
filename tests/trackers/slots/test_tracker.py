"""What real cells do to a slot estimator. Least squares has an error of about −22 dB here."""

import itertools
import math

import pytest
import torch

from tests.trackers.slots.cells import DELAYS, POWERS, channels, dmrs, jakes, qpsk, run, spin
from torchchan.trackers.slots.memory import CONTINUED, NEW_PHASE, NEW_TIMING, RESTARTED

TONE, SYMBOL = torch.arange(72), torch.arange(14)[:, None]
FEW = (4, 2, 1)


def fresh(slots, doppler=0.00125, **options):
    return [channels(1, doppler, **options)[0] for _ in range(slots)]


def bound(slots, doppler, period=14):
    """The error in the last slot of the LMMSE estimator that is given the statistics, in dB."""
    times = (period * torch.arange(slots)[:, None] + torch.arange(14)).flatten()
    seen = torch.isin(times % period, torch.tensor([2, 11]))
    in_time, ramps = jakes(doppler, times), spin(-TONE[:, None] * DELAYS) * POWERS.sqrt()
    in_frequency = ramps @ ramps.mH
    covariance = torch.kron(in_time[seen][:, seen] + 0j, in_frequency[::2, ::2].contiguous())
    cross = torch.kron(in_time[-14:, seen] + 0j, in_frequency[:, ::2].contiguous())
    explained = (
        cross * torch.linalg.solve(covariance + 0.005 * torch.eye(len(covariance)), cross.mH).mT
    )
    return 10 * math.log10(1 - explained.real.sum(1).mean())


@pytest.mark.parametrize(("doppler", "period"), [(0.00125, 14), (0.0125, 14), (0.0125, 70)])
def test_cold_and_later_slots_are_near_the_bound_and_state_their_error(doppler, period):
    results = run(channels(4, doppler, (24, 2, 1), period=period), idle=period - 14)
    for slot in (0, 3):
        assert results[slot].error < bound(slot + 1, doppler, period) + 1.3
        assert abs(results[slot].stated) < 1.2
    assert (results[-1].kinds == CONTINUED).all()


def test_each_link_of_a_batch_changes_in_its_own_way():
    slots = channels(4)
    slots[3][2:4] *= spin(torch.tensor(0.3))
    slots[3][4:6] *= spin(0.1 + 0.008 * TONE)
    slots[3][6:] = fresh(1)[0][6:]
    last = run(slots)[-1]
    kinds = torch.tensor([CONTINUED, NEW_PHASE, NEW_TIMING, RESTARTED]).repeat_interleave(2)
    assert torch.equal(last.kinds, kinds)
    assert last.error < -32
    assert abs(last.stated) < 2


def only(mask):
    return (qpsk(14, 72) * mask)[None]


def turning(slots, rate):
    return [h * spin(rate * (SYMBOL + 14 * slot)) for slot, h in enumerate(slots)]


def precoded(slots):
    return [h * spin(torch.rand(len(h), 1, 1, 1, 3).repeat_interleave(24, -1)) for h in slots]


def lost(y):
    missing = torch.zeros(y.shape)
    missing[0, 0, 2, 6] = missing[..., 11, 20] = math.nan
    return missing


def spur(y):
    return 1.0 * (TONE == 30)


def interferer(y):
    return torch.randn_like(y) * (TONE // 12 == 2)


def steady_pilots(ports=(0,)):
    """The same in both symbols, so that a spur looks like a part of the channel."""
    return dmrs(ports)[:, 2, None] * ((SYMBOL == 2) | (SYMBOL == 11))


def line_of_sight(shift, shape=FEW):
    """A cold slot with nine tenths of its power on one path with that Doppler ``shift``."""
    direct = spin(torch.rand(*shape, 1, 1) + shift * SYMBOL)
    return [0.9**0.5 * direct + 0.1**0.5 * fresh(1, shape=shape)[0]]


def shaped(slots, response):
    return [h * response for h in slots]


def skirt(width):
    """A filter whose gain falls to 0 over that many tones at each edge."""
    return (math.pi / 2 * ((TONE.minimum(71 - TONE) + 1) / width).clamp_max(1)).sin() ** 2


def flat_from_one_direction(slots, doppler):
    steering = 2 * spin(0.13 * torch.arange(8))[:, None, None, None]
    return shaped(fresh(slots, doppler, shape=(8, 1, 1), delays=DELAYS[:1]), steering)


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.cdouble)


# Each has the largest error that it may leave in its last slot.
CASES = {
    "new channels": (-30.5, lambda: run(fresh(3))),
    "new flat channels": (-36, lambda: run(fresh(3, shape=(16, 1, 1), delays=DELAYS[:1]))),
    "untold idle time": (-27, lambda: run(channels(3, 0.0125, period=70))),
    "carrier offset": (-32, lambda: run(turning(channels(3, shape=FEW), 0.01))),
    "carrier offset, one symbol": (
        -28,
        lambda: run(turning(channels(6, shape=FEW), 0.01), dmrs(symbols=(2,))),
    ),
    "precoding groups": (-28.5, lambda: run(precoded(fresh(1)))),
    "staggered": (
        -25,
        lambda: run(
            channels(2, 0.02, FEW), only((SYMBOL % 7 * 3 == TONE % 6 * 4) & (TONE % 3 == 0))
        ),
    ),
    "hop within the slot": (
        -24,
        lambda: run(channels(1, shape=FEW), only(torch.where(TONE < 36, SYMBOL == 2, SYMBOL == 9))),
    ),
    "pilots of uneven energy": (-29, lambda: run(fresh(1), dmrs() * (0.4 + torch.rand(14, 72)))),
    "type 2": (-29, lambda: run(fresh(1), dmrs(kind=2))),
    "near and far under a cover code": (
        -32,
        lambda: run([fresh(1, shape=(4, 2, 2))[0] * torch.tensor([[[1]], [[0.05]]])], dmrs((0, 1))),
    ),
    "own scramblings": (
        -31.5,
        lambda: run(channels(2, shape=(4, 2, 2)), lambda: dmrs((0, 1), scrambled=True)),
    ),
    "cover code in time": (
        -13,
        lambda: run(channels(2, 0.01, (4, 4, 2)), dmrs((0, 4), (2,), length=2)),
    ),
    "early paths": (-30, lambda: run(fresh(1, delays=DELAYS - 0.04))),
    "far echo": (-29, lambda: run(fresh(1, delays=torch.tensor([0, 0.003, 0.3]).double()))),
    "two bands": (-31, lambda: run(fresh(1, shape=(1, 2, 1), tones=360), dmrs(tones=360))),
    "noise not given": (-30, lambda: run(fresh(1), given=0)),
    "noise given wrongly": (-30, lambda: run(fresh(1), given=1)),
    "tiny signal": (-210, lambda: run([1e-9 * fresh(1)[0]], noise=1e-20)),
    "silent user": (-35, lambda: run([0 * fresh(1, shape=(32, 2, 1))[0]])),
    "spur": (-32, lambda: run(channels(3, shape=FEW), steady_pilots(), extra=spur)),
    "spur under a cover code": (
        -29,
        lambda: run(fresh(1, shape=(4, 2, 2)), steady_pilots((0, 1)), extra=spur),
    ),
    "spur and precoding groups": (-27.5, lambda: run(precoded(fresh(1, shape=FEW)), extra=spur)),
    "interferer on one block": (-27, lambda: run(fresh(1), extra=interferer)),
    "interferer, one symbol": (
        -23,
        lambda: run(fresh(2, shape=(16, 2, 1)), dmrs(symbols=(2,)), extra=interferer),
    ),
    "line of sight, one symbol": (-24, lambda: run(line_of_sight(0.005), dmrs(symbols=(2,)))),
    "line of sight and data that are no QAM": (
        -18,
        lambda: run(line_of_sight(0.002), dmrs(symbols=(2,)), source=gaussian),
    ),
    "carrier offset, one symbol, second slot": (
        -25,
        lambda: run(turning(channels(2, shape=FEW), 0.01), dmrs(symbols=(2,))),
    ),
    "carrier offset under a cover code in time": (
        -39,
        lambda: run(
            turning(fresh(1, shape=(2, 4, 2)), 0.02), dmrs((0, 4), (2, 10), length=2), noise=1e-3
        ),
    ),
    "fast fading under a cover code in time": (
        -20,
        lambda: run(fresh(1, 0.025, shape=(4, 4, 2)), dmrs((0, 4), (2, 10), length=2), noise=1e-3),
    ),
    "carrier offset under a cover code in time, one pair of symbols": (
        -36,
        lambda: run(
            turning(channels(3, shape=(2, 4, 2)), 0.03), dmrs((0, 4), (2,), length=2), noise=1e-3
        ),
    ),
    "filter's edges": (-37, lambda: run(shaped(channels(2), skirt(10)), noise=1e-3)),
    "filter's edges, one link": (
        -37,
        lambda: run(shaped(channels(3, shape=(1, 2, 1)), skirt(10)), noise=1e-3),
    ),
    "filter's edges and precoding groups": (
        -34,
        lambda: run(shaped(precoded(fresh(1)), skirt(10)), noise=1e-3),
    ),
    "filter's edges, one symbol": (
        -27,
        lambda: run(shaped(fresh(1), skirt(10)), dmrs(symbols=(2,)), noise=1e-3),
    ),
    # No estimator knows on which side the tone between two pilots lies, which costs −21.6 dB.
    "jump between two pilots": (
        -20,
        lambda: run(shaped(fresh(1), 1j ** (TONE // 30).clamp_max(1))),
    ),
    "flat fading from one direction, one symbol": (
        -27,
        lambda: run(flat_from_one_direction(3, 0.0025), dmrs(symbols=(2,))),
    ),
    "missing cells": (-32, lambda: run(channels(3), extra=lost)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_is_small_and_stated(name):
    most, results = CASES[name]
    last = results()[-1]
    assert last.error < most
    assert abs(last.stated) < 3


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("doppler", [0.00125, 0.0125])
def test_with_one_pilot_symbol_the_data_cells_show_how_fast_the_channel_fades(antennas, doppler):
    last = run(fresh(2, doppler, shape=(24, antennas, 1)), dmrs(symbols=(2,)))[-1]
    assert (last.kinds == RESTARTED).all()
    assert abs(last.stated) < 2


@pytest.mark.parametrize("tone", [0, 36])
@pytest.mark.parametrize("power", [-15, -10, 0])
def test_a_spur_is_not_taken_for_the_channel_or_else_its_own_tone_states_that(tone, power):
    def weak(y):
        return 10 ** (power / 20) * (tone == TONE)

    last = run(channels(4, shape=FEW), steady_pilots(), extra=weak)[-1]
    assert last.error < -30
    assert last.least > -4


def test_two_neighbouring_pilot_symbols_show_the_channels_slope():
    """Holding their mean would leave −13 dB."""
    (cold,) = run(fresh(1, 0.008), dmrs(symbols=(2,), length=2), noise=1e-3)
    assert cold.error < -20
    assert -1 < cold.stated < 4


def test_interference_on_the_data_cells_alone_does_not_pass_for_fading():
    def neighbour(y):
        return 0.3 * torch.randn_like(y) * (SYMBOL != 2)

    last = run(fresh(2), dmrs(symbols=(2,)), extra=neighbour)[-1]
    assert last.error < -26
    assert -1 < last.stated < 5


@pytest.mark.parametrize("first_empty", [7, 10, 13])
def test_symbols_without_data_do_not_pass_for_a_fade(first_empty):
    def data(*shape):
        return qpsk(*shape) * (first_empty > SYMBOL)

    cold, later = run(channels(2), dmrs(symbols=(2,)), source=data)
    assert cold.error < -25
    assert later.error < -28


def test_an_interferer_that_has_gone_costs_the_next_slot_nothing():
    bursts = iter([interferer, torch.zeros_like])
    assert run(channels(2), extra=lambda y: next(bursts)(y))[-1].error < -30.5


def test_an_allocation_that_hops_back_finds_its_memory():
    halves = itertools.cycle([TONE < 36, TONE >= 36])
    results = run(channels(3, shape=FEW), lambda: dmrs() * next(halves))
    assert [int(result.kinds.max()) for result in results] == [RESTARTED, RESTARTED, CONTINUED]


def from_two_directions(slots, rows, columns):
    """Each path arrives from one of them. The antennas are counted down the columns."""
    place = torch.cartesian_prod(torch.arange(columns), torch.arange(rows)).double()
    steering = spin(place @ torch.tensor([[0.11, -0.27], [0.2, 0.05]]).double())
    parts = (channels(slots, shape=(2, 1, 1), delays=DELAYS[part::2]) for part in (0, 1))
    return [
        one * steering[:, 0, None, None, None] + other * steering[:, 1, None, None, None]
        for one, other in zip(*parts, strict=True)
    ]


@pytest.mark.parametrize("array", [None, (2, 8)])
def test_an_array_gains_over_independent_antennas(array):
    apart = run(fresh(1, shape=(2, 16, 1)), noise=0.1)[0]
    together = run(from_two_directions(1, 2, 8), noise=0.1, array=array)[0]
    assert together.error < apart.error - 4
    assert abs(together.stated) < 3


def test_an_uncalibrated_array_is_learned_from_its_sample_covariance():
    phases = spin(torch.rand(16, 1, 1, 1))
    apart = run(channels(4, 0.0125, (2, 16, 1)), noise=0.1)[-1]
    slots = [h * phases for h in channels(4, 0.0125, (2, 1, 1))]
    together = run(slots, noise=0.1)[-1]
    assert together.error < apart.error - 5
    assert abs(together.stated) < 3
