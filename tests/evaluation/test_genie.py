import pytest
import torch

from torchchan import channels, ofdm
from torchchan.channels import FadingChannel
from torchchan.evaluation.bounds import wiener_bound
from torchchan.evaluation.genie import Genie
from torchchan.ofdm import Link, Pilots
from torchchan.ofdm.modem import steering

FIELDS = ("statistics", "noise_variance", "used", "offsets", "cell_noise")
EVENTS = [channels.PathBirth(2, 5, 4), channels.Blockage(8, 10)]
CLUSTERS = FadingChannel(0.04, [0, 1.3, 2.6], angles=[10, 80, 150], angle_spread=9, events=EVENTS)
FAULTS = [
    ofdm.ClockOffset(300),
    ofdm.GainSteps(6, 5),
    ofdm.PhaseNoise(10),
    ofdm.Interference(10, "noise", rate=0.3, duration=2, width=4),
    ofdm.Dropouts(0.2),
]


def run(link, channel, runs, symbols):
    frame = link(channel, runs, symbols, torch.Generator().manual_seed(0))
    given = {name: getattr(frame, name) for name in FIELDS}
    return frame, Genie(link.modem.prefix)(frame.received, frame.known, **given)


@pytest.mark.parametrize("snr", [0, 30, 60])
@pytest.mark.parametrize("pilots", [Pilots(4), Pilots(6, period=3, stagger=3)])
def test_on_jakes_fading_its_variance_is_the_wiener_bound(snr, pilots):
    channel = FadingChannel(0.03, [0, 0.7, 3.1], [4, 2, 1])
    frame, out = run(Link(32, 4, pilots, snr=snr, guard=(3, 2), double=True), channel, 1, 60)
    bound = wiener_bound(channel, frame.known, frame.noise_variance, used=frame.used)
    torch.testing.assert_close(out.variance[0][:, frame.used].mean(-1), bound, rtol=5e-3, atol=0)


def test_it_is_the_conditional_mean_of_the_joint_gaussian():
    link = Link(12, 3, Pilots(3, stagger=1), double=True, impairments=FAULTS)
    frame, out = run(link, CLUSTERS, 2, 14)
    delays, powers, waves = CLUSTERS.prior(link.modem.middles(14), 14)
    shapes = steering(delays, 12) * powers.sqrt()[:, None]
    for item in range(2):
        root = torch.einsum("ptw,pk,tk->tkpw", waves, shapes, frame.offsets[item]).flatten(2)
        for now in (3, 13):
            seen = (frame.known != 0) & frame.cell_noise[item].isfinite()
            seen[now + 1 :] = False
            rows = root[seen] * frame.known[seen][:, None]
            gain = (
                root[now]
                @ rows.mH
                @ (rows @ rows.mH + frame.cell_noise[item][seen].diag()).inverse()
            )
            variance = ((root[now] - gain @ rows) @ root[now].mH).diagonal().real
            mean = gain @ frame.received[item][seen]
            torch.testing.assert_close(out.channel[item, now], mean, atol=2e-3, rtol=0)
            torch.testing.assert_close(out.variance[item, now], variance, atol=0, rtol=5e-3)


def test_a_phase_that_it_must_find_costs_what_the_cramer_rao_bound_says():
    """On a still, flat channel that is half of one symbol's noise over its pilots."""
    link = Link(16, 4, Pilots(1), snr=25, double=True, impairments=[ofdm.PhaseNoise(8)])
    frame = link(FadingChannel(1e-6, [0]), 12, 100, torch.Generator().manual_seed(0))
    given = {name: getattr(frame, name) for name in FIELDS[:3]}
    out = Genie(4, phase_noise=8)(frame.received, frame.known, **given)
    bound = 0.5 * frame.noise_variance / 16
    assert out.variance[:, 50:].mean() == pytest.approx(bound, rel=0.05)
    assert (out.channel - frame.channel)[:, 50:].abs().square().mean() == pytest.approx(
        bound, rel=0.15
    )


def test_with_hardly_any_phase_noise_it_is_the_genie_that_knows_the_phase():
    frame, known = run(Link(12, 3, Pilots(3, stagger=1), double=True), CLUSTERS, 2, 14)
    given = {name: getattr(frame, name) for name in FIELDS[:3]}
    out = Genie(3, phase_noise=1e-6)(frame.received, frame.known, **given)
    torch.testing.assert_close((out.channel, out.variance), (known.channel, known.variance))


@pytest.mark.parametrize(
    ("channel", "link"),
    [
        (CLUSTERS, {"impairments": FAULTS, "antennas": 2, "streams": 2}),
        (FadingChannel(0.02, [0, 2], k_factor=3, carrier_offset=0.03), {"antennas": 2}),
        (channels.HighSpeedTrainChannel(30e3, 32, 8, speed=9000), {"impairments": FAULTS[:1]}),
    ],
)
def test_its_error_is_the_variance_that_it_states(channel, link):
    frame, out = run(Link(32, 8, Pilots(2), **link), channel, 60, 16)
    ratio = ((out.channel - frame.channel).abs().square() / out.variance).mean()
    assert ratio.item() == pytest.approx(1, abs=0.12)


def test_a_channel_that_it_cannot_model_is_named():
    with pytest.raises(ValueError, match="no model of UWBChannel"):
        cells = torch.ones(4, 8, dtype=torch.complex64)
        Genie()(cells, cells, statistics=object.__new__(channels.UWBChannel), noise_variance=0.1)
