"""A batch of Kalman filters with one covariance recursion for all."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from torchchan.filters import Gaussian
from torchchan.filters.kernels import calls


@pytest.fixture
def shared_calls(monkeypatch):
    """A list that grows with each call that shares its covariance, however short the call is."""
    found, original = [], calls._filter_shared
    monkeypatch.setattr(calls, "_WORTH_SHARING", 0)
    monkeypatch.setattr(calls, "_filter_shared", lambda *given: found.append(original(*given)))
    return found


@pytest.fixture
def alike(draw, dtype):
    def alike(**sizes):
        """Items that differ only in the values of y and in their starting means."""
        case, one = draw(dtype, (5, 7), missing=0, **sizes), draw(dtype, seed=1, **sizes)
        y = torch.where(one.y.isfinite(), case.y, math.nan)
        H = torch.where(one.y.isfinite()[..., None], one.H, math.nan)
        return replace(one, y=y, H=H, start=Gaussian(case.start.mean, one.start.covariance))

    return alike


@pytest.mark.parametrize(("steps", "size", "entries"), [(1, 1, 1), (37, 3, 2), (16, 8, 16)])
def test_sharing_changes_no_bit(alike, shared_calls, tensors, steps, size, entries):
    case = alike(steps=steps, size=size, entries=entries)
    case.noise[0, 0] = 0
    together = case.run("kalman")
    assert len(shared_calls) == 1
    apart = case.run("kalman", noise=case.noise.repeat(5, 7, 1, 1))
    assert len(shared_calls) == 1
    assert_close(tensors(together), tensors(apart), rtol=0, atol=0)


@pytest.mark.parametrize("varying", [False, True])
def test_sharing_equals_pytorch(alike, shared_calls, tensors, tolerance, varying):
    case = alike(steps=18, size=5, entries=40)
    kalman, scale = case.build("kalman"), torch.linspace(0.5, 1, 18)[:, None, None]
    call, options = (case.y[..., :1, :].expand_as(case.y), case.H[0], 0.1), {}
    if varying:
        call = case.y, case.H.expand(5, 7, -1, -1, -1), case.noise
        options = {"transition": scale * case.F, "process_noise": scale * case.Q}
    found, expected = (kalman(*call, backend=name, **options) for name in ("auto", "torch"))
    assert len(shared_calls) == 1
    assert_close(tensors(found), tensors(expected), **tolerance)


def test_a_stream_goes_on_sharing(alike, shared_calls):
    case = alike(steps=9)
    kalman = case.build("kalman")
    first = kalman(case.y[..., :4, :], case.H[:4], 0.1)
    second, whole = (
        kalman(case.y[..., 4:, :], case.H[4:], 0.1, first.state),
        kalman(case.y, case.H, 0.1),
    )
    assert len(shared_calls) == 3
    assert_close(second.state, whole.state, rtol=0, atol=0)
    # The items' results are their own, and no views of one.
    second.variance[0] = second.state.covariance[0] = 0
    assert_close(second.variance[1:], whole.variance[1:, :, 4:], rtol=0, atol=0)
    assert_close(second.state.covariance[1:], whole.state.covariance[1:], rtol=0, atol=0)


@pytest.mark.parametrize("name", ["y", "H", "noise", "F", "Q", "covariance"])
def test_one_item_that_differs_keeps_its_own_covariance(
    alike, shared_calls, tensors, tolerance, name
):
    case = alike()
    value = case.start.covariance if name == "covariance" else getattr(case, name)
    value = value.clone() if name == "y" else value.expand(5, 7, *value.shape).clone()
    value[3, 4] *= math.nan if name == "y" else 0.5
    changes = {"start": Gaussian(case.start.mean, value)} if name == "covariance" else {name: value}
    found, expected = (case.run("kalman", backend, **changes) for backend in ("auto", "torch"))
    assert not shared_calls
    assert_close(tensors(found), tensors(expected), **tolerance)


@pytest.mark.parametrize("kind", ["hinf", "imm", "smoother"])
def test_the_other_filters_are_not_taken_for_kalman_filters(
    alike, shared_calls, tensors, tolerance, kind
):
    case = alike()
    assert_close(tensors(case.run(kind)), tensors(case.run(kind, "torch")), **tolerance)
