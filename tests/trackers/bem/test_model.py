"""What holds for all the trackers of channels that move within a symbol."""

import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import AshourTracker, BanelliTracker, ICITracker

PROFILE = {"delays": [0, 1], "powers": [0.7, 0.3]}
LINKS = {
    "ashour": Pilots(spacing=4, preamble=2),
    "banelli": Pilots(spacing=16, offset=8, isolation=4, power=9.0),
    "ici": Pilots(spacing=4),
}


@pytest.fixture(params=LINKS)
def kind(request):
    return request.param


def build(kind, **options):
    if kind == "ici":
        return ICITracker(32, 4, **options)
    tracker = AshourTracker if kind == "ashour" else BanelliTracker
    return tracker(32, 4, 0.05, **PROFILE, noise_variance=0.01, **options)


def simulate(kind, runs=2, symbols=6, **options):
    link = Link(32, 4, LINKS[kind], domain="time", double=True, **options)
    return link(FadingChannel(0.05, **PROFILE), runs, symbols, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("cast", [lambda x: x.float(), lambda x: x.to(torch.float64)])
@pytest.mark.parametrize("kind", ["ashour", "banelli"])
def test_a_trainable_tracker_starts_at_the_paper_and_survives_casts(kind, cast):
    frame = simulate(kind)
    options = {"doppler": [0.05, 0.2], "forgetting": 1} if kind == "banelli" else {"doppler": 0.05}
    make = AshourTracker if kind == "ashour" else BanelliTracker
    fixed, learner = (
        make(32, 4, **options, **PROFILE, noise_variance=0.01, trainable=trainable)
        for trainable in (False, True)
    )
    assert not list(fixed.parameters())
    expected = fixed(frame.received, frame.known).channel
    for tracker in (fixed, learner):
        channel = cast(tracker)(frame.received, frame.known).channel
        torch.testing.assert_close(channel, expected, rtol=0, atol=1e-3)
    (channel - frame.channel).abs().square().mean().backward()
    for name, parameter in learner.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any(), name


@pytest.mark.parametrize("kind", ["ashour", "banelli"])
def test_gradients_match_differences(kind):
    frame = simulate(kind, runs=1, symbols=4)
    tracker = build(kind, **({"shares": [1, 98, 1]} if kind == "ashour" else {}))
    assert torch.autograd.gradcheck(
        lambda received: tracker(received, frame.known).channel,
        frame.received.requires_grad_(),
        fast_mode=True,
        rtol=1e-2,
    )


def test_gradients_reach_the_data_cells_of_the_ici_tracker():
    frame = simulate("ici")
    received = frame.received.requires_grad_()
    build("ici")(received, frame.known).channel[:, -1].real.sum().backward()
    assert received.grad.isfinite().all() and received.grad[:, frame.data].all()


def test_unsuitable_calls_are_refused_by_their_cause(kind):
    frame, tracker = simulate(kind), build(kind)
    with pytest.raises(ValueError, match="all 32 subcarriers"):
        tracker(frame.received[..., 1:], frame.known[..., 1:])
    with pytest.raises(ValueError, match="data has shape"):
        tracker(frame.received, frame.known, data=frame.data[:2])
    with pytest.raises(ValueError, match="state follows batch"):
        tracker(frame.received[0], frame.known, tracker(frame.received, frame.known).state)
    mimo = simulate(kind, antennas=2, streams=2)
    with pytest.raises(ValueError, match="several streams"):
        tracker(mimo.received, mimo.known)


@pytest.mark.parametrize(("kind", "cause"), [("ashour", "preamble"), ("banelli", "link=fdkd")])
def test_a_papers_tracker_refuses_plain_comb_pilots(kind, cause):
    frame = simulate("ici")
    for data in (None, frame.data):
        with pytest.raises(ValueError, match=cause):
            build(kind)(frame.received, frame.known, data=data)
