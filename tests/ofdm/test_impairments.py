import math

import pytest
import torch

from tests.trackers.imm.random_links import PATTERNS, random_link
from torchchan.channels import FadingChannel
from torchchan.ofdm import (
    ClockOffset,
    CollidingPilots,
    Dropouts,
    GainSteps,
    Interference,
    Link,
    PhaseNoise,
    Pilots,
    SlotPhase,
    Spur,
    TimingSteps,
)
from torchchan.training.impairments import ImpairedLink

FADING = FadingChannel(0.01, [0, 1.4, 3.3])
TONES = torch.arange(64) - 32
ALL = [
    ClockOffset(50, follow=True),
    TimingSteps(0.5, 20),
    GainSteps(6, 30),
    PhaseNoise(3),
    SlotPhase(),
    Spur(),
    Interference(15, "noise", rate=0.3, duration=14, width=12),
    CollidingPilots(),
    Dropouts(0.1),
]


def simulate(*impairments, runs=8, symbols=120, **options):
    link = Link(impairments=impairments, double=True, **options)
    return link(FADING, runs, symbols, torch.Generator().manual_seed(0))


def added(*impairments, **options):
    """What the impairments add to the cells."""
    return simulate(*impairments, **options).received - simulate(**options).received


def delay(frame):
    """The common delay in samples, from the phase between neighbouring tones."""
    return -(frame.offsets[..., 33] / frame.offsets[..., 32]).angle() * 64 / (2 * math.pi)


def test_impairments_leave_the_bits_the_noise_and_the_paths_alone():
    clean, impaired = simulate(), simulate(*ALL[:5])
    assert clean.offsets is None and clean.cell_noise is None
    assert torch.equal(impaired.bits, clean.bits)
    torch.testing.assert_close(impaired.channel, clean.channel * impaired.offsets)
    torch.testing.assert_close(impaired.received, clean.received * impaired.offsets)


def test_a_clock_offset_is_a_longer_delay_of_every_path():
    frame, drift = simulate(ClockOffset(100)), 100e-6 * 80 * 119
    later = FadingChannel(0.01, (FADING.delays + drift).tolist())
    expected = Link(double=True)(later, 8, 120, torch.Generator().manual_seed(0))
    torch.testing.assert_close(frame.channel[:, -1], expected.channel[:, -1])


def test_a_window_that_follows_the_clock_leaves_a_sawtooth():
    free, following = (delay(simulate(ClockOffset(-310, follow)))[0] for follow in (False, True))
    assert following.abs().max() <= 0.5
    torch.testing.assert_close(free - following, free.round())
    assert free[-1].round() == -3


def test_timing_steps_come_on_time_and_go_both_ways():
    steps = delay(simulate(TimingSteps(0.25, 50))).diff(prepend=torch.zeros(8, 1))
    assert (steps.abs() > 1e-9).any(0).nonzero().flatten().tolist() == [50, 100]
    assert set(steps[:, [50, 100]].round(decimals=9).flatten().tolist()) == {-0.25, 0.25}


def test_the_agc_steps_away_and_back_and_scales_the_noise():
    frame = simulate(GainSteps(6, 50))
    level = (20 * frame.offsets.abs().log10()).round(decimals=9)
    assert set(level[:, 50:100].flatten().tolist()) == {-6, 6}
    assert not level[:, :50].any() and not level[:, 100:].any()
    torch.testing.assert_close(frame.cell_noise, 0.01 * frame.offsets.abs().square())


def test_phase_noise_decorrelates_as_a_random_walk():
    turn = simulate(PhaseNoise(5), runs=400, subcarriers=16).offsets[..., 0]
    for lag in (1, 30):
        measured = (turn[:, lag:] * turn[:, :-lag].conj()).mean().real.log()
        assert measured.item() == pytest.approx(-lag * math.radians(5) ** 2 / 2, rel=0.1)


def test_a_slot_keeps_its_phase_and_forgets_the_last():
    turn = simulate(SlotPhase(14), runs=100, symbols=140).offsets[..., 0].view(100, 10, 14)
    assert torch.equal(turn, turn[..., :1].expand_as(turn))
    assert (turn[:, 1:] * turn[:, :-1].conj()).mean().abs() < 0.1


def test_a_spur_is_a_constant_on_one_tone():
    extra = added(Spur(6, tone=-5))
    assert not extra[..., TONES != -5].any()
    torch.testing.assert_close(extra, extra[:, :1].expand_as(extra))
    assert extra[..., 27].abs().square().mean().item() == pytest.approx(10**0.6)


@pytest.mark.parametrize(("over", "power"), [("signal", 10), ("noise", 0.1)])
def test_interference_has_its_power_on_its_band(over, power):
    extra = added(Interference(10, over, band=(3, 14))).abs().square().mean((0, 1))
    assert TONES[extra > 0].tolist() == list(range(3, 15))
    assert extra[extra > 0].mean().item() == pytest.approx(power, rel=0.05)


def test_bursts_fill_whole_blocks_of_the_used_band_at_their_rate():
    bursts = Interference(rate=0.25, duration=10, width=12)
    hit = added(bursts, runs=32, guard=(8, 8)) != 0
    assert not hit[..., :8].any() and not hit[..., 56:].any()
    blocks = hit[..., 8:56].view(32, 12, 10, 4, 12).double().mean((2, 4))
    assert set(blocks.flatten().tolist()) == {0, 1}
    assert blocks.mean().item() == pytest.approx(0.25, abs=0.04)
    assert (blocks[..., 0] * blocks[..., 1]).mean().item() == pytest.approx(1 / 16, abs=0.04)


def test_a_neighbours_pilots_lie_on_ours_and_repeat():
    extra = added(CollidingPilots(-10, period=40))
    torch.testing.assert_close(extra.abs().square(), 0.1 * simulate().known.abs().expand(8, -1, -1))
    torch.testing.assert_close(extra[:, 40:], extra[:, :-40])
    assert (extra[:, 1:] * extra[:, :-1].conj()).mean().abs() < 0.001


def test_a_dropout_leaves_the_noise_and_the_true_channel():
    frame, clean = simulate(Dropouts(0.2, 2), runs=32), simulate(runs=32)
    lost = frame.cell_noise.isinf()
    assert torch.equal(frame.channel, clean.channel)
    assert torch.equal(lost[:, ::2], lost[:, 1::2])
    assert lost.double().mean().item() == pytest.approx(0.2, abs=0.03)
    torch.testing.assert_close(frame.received, clean.received - lost * clean.channel * clean.sent)


def test_all_combine_on_antennas_and_cell_noise_is_what_is_left():
    frame = simulate(*ALL, antennas=3, streams=2)
    assert frame.offsets.shape == frame.cell_noise.shape == frame.received.shape
    assert torch.equal(frame.offsets[:, 0], frame.offsets[:, 2])
    left = frame.received - (frame.channel * frame.sent).sum(2, keepdim=True)
    white = left / frame.cell_noise.sqrt()
    for level in (
        frame.cell_noise < 0.05,
        (frame.cell_noise >= 0.05) & frame.cell_noise.isfinite(),
    ):
        assert white[level].abs().square().mean().item() == pytest.approx(1, rel=0.02)


def test_antennas_are_hit_in_the_same_cells_by_independent_waveforms():
    first, second = added(Interference(rate=0.5, width=4), antennas=2).unbind(1)
    assert torch.equal(first != 0, second != 0)
    assert (first * second.conj()).mean().abs() < 0.02 * first.abs().square().mean()


def test_the_training_link_takes_further_impairments_and_states_its_noise():
    link = ImpairedLink(burst_rate=0.3, burst_band=0.5, phase_noise=0.1, impairments=[Spur()])
    frame = link(FADING, 16, 100, torch.Generator().manual_seed(0))
    left = (frame.received - frame.channel * frame.sent).abs().square()
    assert (left / frame.cell_noise).mean().item() == pytest.approx(1, rel=0.02)
    assert (frame.cell_noise[..., 32] > 1).all()


def test_paired_pilots_lie_side_by_side():
    link = Link(12, 2, Pilots(spacing=6, width=2, offset=1))
    known, _ = link.grid.layout(1)
    assert known.flatten().nonzero().flatten().tolist() == [1, 2, 7, 8]
    assert link.grid.pilot_energy == pytest.approx(1 / 3)


def test_random_links_repeat_and_cover_every_pattern():
    links = [random_link(seed, symbols=28) for seed in range(40)]
    assert all(frame.received.isfinite().all() for frame, _ in links)
    assert torch.equal(links[7][0].received, random_link(7, symbols=28)[0].received)
    words = " ".join(text for _, text in links)
    assert all(word in words for word in (*PATTERNS, "PathBirth", "Blockage", "clusters"))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: simulate(Spur(tone=32)), "counted from DC.*-32 to 31, got 32"),
        (lambda: simulate(Interference(band=(-40, 0))), "band is counted from DC"),
        (lambda: Interference(band=(5, 2)), "highest tone must be at least 5"),
        (lambda: Interference(over="snr"), "'signal' or 'noise'"),
        (lambda: Dropouts(rate=2), "Dropouts.rate must be at most 1"),
        (lambda: ClockOffset("fast"), "ClockOffset.ppm must be a number"),
        (lambda: Link(impairments=Spur()), "impairments must be a list"),
        (lambda: Link(impairments=["spur"]), "each of impairments"),
        (lambda: Link(impairments=[Spur()], domain="time"), "need domain='frequency'"),
        (lambda: Pilots(spacing=2, width=3), "pilots.width must be at most 2"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()
