"""The sections that compare with other libraries, on one core."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.measuring import Timing, difference, duration, ratio, table, timed, timed_in_turns
from benchmarks.workloads import NEARBY, SHAPES, Workload, draw
from torchchan.filters import KalmanFilter


def _sample(work: Workload) -> Workload:
    """An eighth of the batch, which suits dynamax's caches and bounds the run's time and memory."""
    return work.part(items=max(1, len(work.y) // 8))


class _Peer(NamedTuple):
    """One variant's time for a whole workload, of which its ``call`` does a ``share``."""

    seconds: float
    start_up: float
    difference: float
    share: float
    call: Callable[[], Any]


def _time_ours(work: Workload, module: torch.nn.Module) -> Timing:
    return timed(lambda: work.run(module).mean)


def _time_variants(
    variants: peers.Variants, share: float, expected: Tensor, convert: Callable[..., Tensor]
) -> dict[str, _Peer]:
    """Time each on its ``share`` of a workload. Each must agree with ``expected``."""
    timings = {}
    for name, call in variants.items():
        seconds, start_up, result = timed(call, budget=0.2)
        apart = difference(name, convert(result), expected)
        timings[name] = _Peer(seconds / share, start_up, apart, share, call)
    return timings


def _time_means(
    variants: Callable[[Workload], peers.Variants], part: Workload, means: Tensor
) -> dict[str, _Peer]:
    expected = means[: part.y.shape[0], : part.y.shape[1]]
    share = expected.numel() / means.numel()
    return _time_variants(variants(part), share, expected, peers.complex_vector)


def _race(ours: Callable[[], Any], peer: _Peer) -> tuple[float, _Peer]:
    """Time both again in turns, for a ratio that the host's changing load does not bend."""
    seconds, theirs = timed_in_turns([ours, peer.call], 10)
    return seconds, peer._replace(seconds=min(peer.seconds, theirs / peer.share))


def kalman() -> None:
    """Kalman filter beside its peers"""
    rows = []
    for name, shape in (SHAPES | NEARBY).items():
        work = draw(*shape)
        ours = _time_ours(work, work.kalman())
        dynamax = _time_means(peers.dynamax_means, _sample(work), ours.result)
        information = dynamax.pop("information")
        first_steps = work.part(steps=4 if len(work.y) > 1 else None)
        torch_kf = _time_means(peers.torch_kf_means, first_steps, ours.result)
        filterpy = _time_means(peers.filterpy_means, work.part(items=2), ours.result)
        best = [min(dynamax.values()), information, min(torch_kf.values()), min(filterpy.values())]
        fastest = best.index(min(best))
        seconds, best[fastest] = _race(partial(work.run, work.kalman()), best[fastest])
        ours = ours._replace(seconds=min(seconds, ours.seconds))
        rows.append(
            [
                f"{name}: {shape[0]} × {shape[1]}, {shape[2]}, {shape[3]}",
                *(duration(timing.seconds) for timing in (ours, *best)),
                f"**{ratio(min(best).seconds / ours.seconds)}**",
                f"{max(timing.difference for timing in best):.0e}",
                duration(min(best[:2]).start_up),
            ]
        )
    names = "torchchan", "dynamax", "dynamax, information form", "torch-kf", "filterpy"
    first = "Batch × steps, states, observations"
    table([first, *names, "Lead over the fastest", "Difference", "dynamax compiles in"], rows)


def _transition_gradient(work: Workload, backend: str = "auto") -> Tensor:
    transition = work.transition.clone().requires_grad_()
    result = work.run(KalmanFilter(transition, work.process_noise), backend)
    return torch.autograd.grad(result.log_likelihood.sum(), transition)[0]


def _complex_gradient(gradient: Tensor) -> Tensor:
    """Each part of a complex matrix stands twice in its real form."""
    top, bottom = peers.complex_vector(gradient).chunk(2)
    return top.conj() + 1j * bottom.conj()


def gradient() -> None:
    """Forward and backward: the log-likelihood's gradient with respect to F"""
    rows = []
    for name in ("scalar", "prefix"):
        work = draw(*SHAPES[name])
        part = work.part(items=len(work.y) // 16)
        share, expected = len(part.y) / len(work.y), _transition_gradient(part)
        ours = timed(partial(_transition_gradient, work))
        plain: peers.Variants = {"autograd": partial(_transition_gradient, part, "torch")}
        autograd = _time_variants(plain, share, expected, torch.as_tensor)["autograd"]
        variants = peers.dynamax_gradient(part)
        dynamax = min(_time_variants(variants, share, expected, _complex_gradient).values())
        seconds, dynamax = _race(partial(_transition_gradient, work), dynamax)
        ours = ours._replace(seconds=min(seconds, ours.seconds))
        times = [duration(timing.seconds) for timing in (ours, autograd, dynamax)]
        lead = f"**{ratio(dynamax.seconds / ours.seconds)}**"
        rows.append([name, *times, lead, f"{max(dynamax.difference, autograd.difference):.0e}"])
    header = "Fused adjoint", "PyTorch path", "dynamax", "Lead over dynamax", "Difference"
    table(["Workload", *header], rows)


def imm() -> None:
    """An IMM of three modes beside filterpy's, on a batch of 256"""
    rows = []
    for name in ("scalar", "prefix"):
        work = draw(256, *SHAPES[name][1:])
        ours = _time_ours(work, work.imm())
        part = work.part(items=2)
        seconds = 128 * timed(peers.filterpy_means(part, imm=True)["loop"], 0.2).seconds
        means = peers.filterpy_means(part, imm=True, circular=True)["loop"]()
        apart = difference("filterpy's IMM", peers.complex_vector(means), ours.result[:2])
        lead = f"**{ratio(seconds / ours.seconds)}**"
        rows.append([name, duration(ours.seconds), duration(seconds), lead, f"{apart:.0e}"])
    table(["Steps and sizes of", "torchchan", "filterpy", "Lead", "Difference"], rows)
