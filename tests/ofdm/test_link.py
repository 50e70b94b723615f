import math

import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots, equalize, equalize_ici
from torchchan.ofdm.grid import ResourceGrid

AWGN = FadingChannel(0.0, k_factor=math.inf)
DELAYS = [0.0, 1.3, 4.5, 7.9]


def simulate(link, channel, runs=4, symbols=10):
    return link(channel, runs, symbols, torch.Generator().manual_seed(1))


def perfect_ber(link, frame, ici=None):
    symbols, _ = link.equalize(frame, frame.channel, torch.zeros(frame.channel.shape), ici)
    wrong = link.constellation.decide(symbols) != frame.bits
    return wrong[..., frame.data, :].float().mean().item()


@pytest.mark.parametrize("domain", ["frequency", "time"])
@pytest.mark.parametrize("ebn0", [0, 5])
def test_qpsk_ber_in_awgn_is_the_closed_form(domain, ebn0):
    link = Link(snr=ebn0, per_bit=True, domain=domain)
    expected = math.erfc(10 ** (ebn0 / 20)) / 2
    assert perfect_ber(link, simulate(link, AWGN, 50, 100)) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("antennas", [1, 2])
def test_qpsk_ber_in_rayleigh_fading_is_the_closed_form(antennas):
    link = Link(snr=5, per_bit=True, antennas=antennas)
    single = (1 - math.sqrt(10**0.5 / (1 + 10**0.5))) / 2
    expected = single if antennas == 1 else single**2 * (3 - 2 * single)
    frame = simulate(link, FadingChannel(0.3, DELAYS), 50, 100)
    assert perfect_ber(link, frame) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_noise_is_circular_with_the_stated_variance(domain):
    frame = simulate(Link(snr=10, domain=domain), AWGN, 20, 100)
    noise = frame.received - frame.channel * frame.sent
    assert noise.real.var() == pytest.approx(0.05, rel=0.02)
    assert noise.imag.var() == pytest.approx(0.05, rel=0.02)
    assert noise.square().mean().abs() < 1e-3


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_a_path_between_samples_keeps_its_power(domain):
    link = Link(snr=300, domain=domain, double=True)
    frame = simulate(link, FadingChannel(0.0, [0.5], k_factor=math.inf))
    gain = frame.received / frame.sent
    expected = torch.exp(-1j * math.pi * (torch.arange(64).double() - 32) / 64)
    torch.testing.assert_close(gain / gain[..., 32:33], expected.expand_as(gain))
    torch.testing.assert_close(gain.abs(), torch.ones_like(gain.real))


def test_static_paths_inside_the_prefix_only_scale_each_cell():
    link = Link(prefix=8, snr=300, domain="time", double=True)
    frame = simulate(link, FadingChannel(0.0, [*DELAYS, 8.0]))
    torch.testing.assert_close(frame.received, frame.channel * frame.sent)


def test_paths_beyond_the_prefix_give_real_isi_and_a_warning():
    link, channel = Link(prefix=4, snr=300, domain="time", double=True), FadingChannel(0, [0, 9])
    with pytest.warns(UserWarning, match="exceeds the prefix"):
        frame = simulate(link, channel)
    sent = link.modem.modulate(frame.sent).flatten(1)
    taps = frame.paths.gains(torch.zeros(1))[:, 0, 0]
    expected = taps[..., 0] * sent + taps[..., 1] * torch.nn.functional.pad(sent, (9, -9))
    torch.testing.assert_close(frame.samples.flatten(1), expected)
    assert (frame.received - frame.channel * frame.sent).abs().square().mean() > 0.01
    with pytest.raises(ValueError, match="domain='time'"):
        simulate(Link(prefix=4), channel)


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_two_chunks_equal_one_pass(domain):
    link = Link(domain=domain, double=True)
    frame = simulate(link, FadingChannel([0.01, 0.2], DELAYS, changes=[9]), symbols=28)
    sent = frame.sent[:, None, None]
    first, _ = link.propagate(sent[..., :14, :], frame.paths)
    second, _ = link.propagate(sent[..., 14:, :], frame.paths, 14, sent[..., 13:14, :])
    torch.testing.assert_close(torch.cat([first, second], -2), link.propagate(sent, frame.paths)[0])


def test_ici_has_the_power_that_theory_gives():
    link, channel = Link(snr=300, domain="time"), FadingChannel(0.1, DELAYS)
    frame = simulate(link, channel, 50, 50)
    leaked = (frame.received - frame.channel * frame.sent).abs().square().mean()
    assert leaked == pytest.approx((math.pi * 0.1 * 64 / 80) ** 2 / 6, rel=0.1)
    assert leaked == pytest.approx(link.truth(channel)["noise_and_ici"], rel=0.1)


def test_the_ici_equaliser_removes_the_error_floor():
    link = Link(31, 8, snr=100, constellation="16qam", domain="time", ici_reach=15, guard=(2, 1))
    frame = simulate(link, FadingChannel(0.3, DELAYS), 10, 20)
    assert perfect_ber(link, frame) > 0.03
    assert perfect_ber(link, frame, frame.ici) == 0


@pytest.mark.parametrize("streams", [1, 2, 4])
def test_mimo_symbols_are_unbiased_with_the_stated_variance(streams):
    link = Link(snr=10, antennas=4, streams=streams)
    frame = simulate(link, FadingChannel(0.2, DELAYS), 10, 40)
    assert frame.received.shape == (10, 4, 1, 40, 64)
    assert ((frame.known != 0).sum(0) == ~frame.data).all()
    symbols, variance = link.equalize(frame, frame.channel, torch.zeros(()))
    error = (symbols - frame.sent)[..., frame.data]
    assert (error * frame.sent[..., frame.data].conj()).mean().abs() < 0.01
    assert (error.abs().square() / variance[..., frame.data]).mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("noise", [0.0, 1e-12])
@pytest.mark.parametrize("streams", [1, 2])
def test_no_noise_and_dead_cells_give_finite_llrs(noise, streams):
    link = Link(snr=300, antennas=2, streams=streams)
    frame = simulate(link, FadingChannel(0.01, DELAYS))
    channel = frame.channel * (torch.arange(64) != 5)
    results = [
        equalize(frame.received, channel, noise),
        equalize_ici(frame.received[:, 0, 0], channel[:, 0, 0, ..., None], noise),
    ]
    for symbols, variance in results:
        assert link.constellation.llr(symbols, variance).isfinite().all()
    assert link.constellation.llr(frame.sent, noise).isfinite().all()


@pytest.mark.parametrize(
    ("pilots", "picture"),
    [
        (Pilots(3), ["_P..P_..P.", "_P..P_..P."]),
        (Pilots(1, period=3, symbols=[1]), ["_...._....", "_PPPP_PPPP", "_...._...."]),
        (Pilots(4, stagger=2), ["_P..._P...", "_..P._..P.", "_P..._P..."]),
        (Pilots(symbols=[], preamble=1), ["_PPPP_PPPP", "_...._...."]),
    ],
)
def test_pilot_patterns(pilots, picture):
    known, data = ResourceGrid(10, pilots, guard=(1, 0), dc_null=True).layout(len(picture))
    codes = (known[0] != 0) + 2 * data
    assert ["".join("_P."[code] for code in row) for row in codes] == picture


@pytest.mark.parametrize(
    "options",
    [{"subcarriers": 0}, {"prefix": 65}, {"guard": (40, 40)}, {"snr": math.nan}, {"domain": "x"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Link(**options)
