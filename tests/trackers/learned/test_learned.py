import copy

import pytest
import torch

from tests.trackers.learned.weights import shaken
from torchchan import Gaussian, HInfinityFilter, IMMTracker, KalmanFilter
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import KalmanTracker, learned
from torchchan.trackers.learned.prior import Dynamics, Subspace
from torchchan.trackers.learned.sample_statistics import SampleStatistics
from torchchan.trackers.learned.yule_walker import YuleWalkerTracker

CHANNEL = FadingChannel(0.03, [0.0, 0.8])
GRIDS = ("channel", "variance", "prediction", "prediction_variance")


def draw(runs=2, symbols=12, dtype=torch.complex128, **link):
    link = {"subcarriers": 16, "prefix": 4, "snr": 10, "double": dtype == torch.complex128} | link
    return Link(**link)(CHANNEL, runs, symbols, torch.Generator().manual_seed(1))


@pytest.fixture(params=learned.__all__)
def tracker(request):
    torch.manual_seed(0)
    return shaken(getattr(learned, request.param)(16, 4, hidden=6)).double()


def assert_same(first, second, tolerance=1e-6):
    for name in GRIDS:
        a, b = (getattr(x, name) for x in (first, second))
        torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance)


def test_gradients_reach_the_input_and_every_parameter(tracker):
    frame = draw(symbols=6)
    received = frame.received.clone()
    received[0, 2] = torch.nan
    out = tracker(received.requires_grad_(), frame.known)
    sum(getattr(out, name).abs().square().sum() for name in GRIDS).backward()
    for value in (received, *(p for p in tracker.parameters() if p.requires_grad)):
        assert value.grad.isfinite().all() and value.grad.any()


def test_the_gradient_is_right_where_eigenvalues_repeat():
    tracker, frame = shaken(learned.NeuralKalmanTracker(8, 2, hidden=3)).double(), draw(1, 4)
    received = frame.received[..., :8].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: tracker(x, frame.known[:, :8]).channel, received, fast_mode=True
    )


@torch.no_grad()
def test_casts_and_copies_keep_the_imaginary_parts(tracker):
    frame = draw(dtype=torch.complex64, symbols=5)
    expected = tracker(frame.received, frame.known)
    fresh = type(tracker)(16, 4, hidden=6)
    fresh.load_state_dict(tracker.state_dict())
    for other in (fresh, copy.deepcopy(tracker).float().to(torch.float64)):
        assert_same(other(frame.received, frame.known), expected, 1e-3)
    assert expected.channel.dtype == torch.complex64 and expected.variance.dtype == torch.float32
    with pytest.raises(TypeError, match="bfloat16"):
        fresh.bfloat16()(frame.received, frame.known)


@pytest.mark.parametrize("options", [{}, {"align": True, "antenna_axes": 1}])
def test_untrained_neural_imm_is_imm_tracker(options):
    frame = draw(dtype=torch.complex64)
    trackers = learned.NeuralIMMTracker(**options), IMMTracker(**options)
    assert_same(*(x(frame.received, frame.known) for x in trackers), 1e-5 if options else 0)


@pytest.mark.parametrize("theta", [None, 0.3])
@torch.no_grad()
def test_an_untrained_hybrid_is_the_filter_of_its_prior(theta):
    frame, identity = draw(), torch.eye(8, dtype=torch.complex128)
    if theta is None:
        tracker, kind, options = learned.NeuralKalmanTracker(16, 4), KalmanFilter, {}
    else:
        tracker, kind = learned.NeuralHInfinityTracker(16, 4, theta=theta), HInfinityFilter
        options = {"theta": theta, "output_map": identity[:4] / 2}
    F, Q, prior = (x[0] for x in tracker.bank.dynamics(torch.complex128))
    basis = tracker.subspace(16)
    cells = torch.where(frame.known != 0, frame.received / frame.known, torch.nan)
    plain = kind(F, Q, **options)(cells, basis @ identity[:4], 0.1, Gaussian(0 * F[0], prior))
    expected = plain.mean[..., :4] @ basis.mT
    channel = tracker(frame.received, frame.known).channel
    torch.testing.assert_close(channel, expected, rtol=1e-4, atol=1e-4)


@torch.no_grad()
def test_any_parameters_give_a_stable_model_with_its_stated_covariance():
    torch.manual_seed(0)
    dynamics = Dynamics(2, 3, 3)
    for parameter in dynamics.parameters():
        parameter += torch.randn_like(parameter)
    F, Q, covariance = dynamics(torch.complex128)
    assert torch.linalg.eigvals(F).abs().max() < 1
    torch.testing.assert_close(F @ covariance @ F.mH + Q, covariance)


@pytest.mark.parametrize("width", [19, 207])
@torch.no_grad()
def test_another_width_keeps_the_delays(width):
    def path(size):
        return torch.exp(-2j * torch.pi * 5.3 * (torch.arange(size).double() - size // 2) / size)

    subspace = Subspace(64, 1)
    subspace.start_from(path(64)[:, None])
    assert (subspace(width)[:, 0] - path(width)).abs().square().mean() < 1e-4


def test_sample_statistics_find_the_rank_noise_and_doppler_centroid_of_each_path():
    generator, time = torch.Generator().manual_seed(0), torch.arange(32.0)[:, None]
    shifts = torch.tensor([-0.2, 0.3])
    gains = torch.randn(400, 1, 2, dtype=torch.cfloat, generator=generator) * 0.5**0.5
    paths = torch.exp(-2j * torch.pi * torch.tensor([[0.4], [1.1]]) * torch.arange(16) / 16)
    channel = (gains / gains.abs() * torch.exp(1j * shifts * time)) @ paths * 0.5**0.5
    noise = 0.1 * torch.randn(channel.shape, dtype=torch.cfloat, generator=generator)
    statistics = SampleStatistics(channel + noise, torch.ones(()), channel)
    assert statistics.rank == 2 and statistics.noise == pytest.approx(0.01, rel=0.15)
    centre = statistics.motion(2, 1).centre[0].sort().values
    torch.testing.assert_close(centre.float(), shifts, atol=0.01, rtol=0)


@torch.no_grad()
def test_a_trainable_genie_aided_filter_starts_as_the_fixed_one():
    frame, given = draw(), (0.03, [0.0, 0.8], None, 0.1, 0.25, 0.2)
    fixed, free = (KalmanTracker(*given, trainable=x) for x in (False, True))
    assert_same(fixed(frame.received, frame.known), free(frame.received, frame.known))


@pytest.mark.parametrize(
    "link",
    [
        {"subcarriers": 64},
        {"subcarriers": 120, "pilots": Pilots(8, stagger=2)},
        {"subcarriers": 19, "pilots": Pilots(1, period=4)},
    ],
)
@torch.no_grad()
def test_the_shipped_weights_lose_little_on_plain_jakes(link):
    frame = draw(4, 150, torch.complex64, **link)
    tracker = learned.NeuralIMMTracker(pretrained=True)
    parent = tracker.parent(frame.received, frame.known)
    own = tracker(frame.received, frame.known, parent=parent)
    error, limit = (
        (x.channel - frame.channel)[:, 30:].abs().square().mean() for x in (own, parent)
    )
    assert error != limit and 10 * (error / limit).log10() < 0.3


def test_a_surrounding_model_compiles():
    frame = Link(16, 4)(FadingChannel(0.02), 2, 6, torch.Generator().manual_seed(0))
    tracker, received = learned.NeuralKalmanTracker(16, 3), frame.received.requires_grad_()

    def loss(cells):
        return tracker(2 * cells, frame.known).channel.abs().sum()

    models = loss, torch.compile(loss, backend="eager")
    torch.testing.assert_close(*(torch.autograd.grad(x(received), received) for x in models))


def test_the_yule_walker_baseline_is_the_wiener_filter_over_three_symbols():
    # An AR(2) fit has the Jakes correlation exactly up to lag 2.
    lags = torch.arange(3.0).double()
    correlation = torch.special.bessel_j0(2 * torch.pi * 0.1 * (lags[:, None] - lags))
    received = torch.tensor([[1 + 1j], [0.5j], [-1.0]], dtype=torch.complex128)
    expected = correlation[-1] @ (correlation + 0.2 * torch.eye(3)).inverse() + 0j
    out = YuleWalkerTracker(0.1, [0.0], None, 0.2)(received, torch.ones(()))
    torch.testing.assert_close(out.channel[-1], expected @ received, rtol=1e-5, atol=1e-5)
