"""The sections that compare the filters with each other and with the machine."""

import ctypes
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from benchmarks.measuring import difference, duration, ratio, table, timed, timed_in_turns
from benchmarks.peak import peak_flops
from benchmarks.workloads import MODE_SCALES, SHAPES, Workload, draw
from torchchan.filters import HInfinityFilter, KalmanSmoother
from torchchan.filters.kernels.information import pays


def _flops(batch: int, steps: int, size: int, entries: int) -> float:
    """Eight for each complex multiply-add in predicting, factoring, updating and composing."""
    step = 1.5 * size**2 * (size + 1) + size**3 / 3
    if pays.py_func(size, entries):
        step += 5 * size**3 / 6 + entries * (size**2 / 2 + 3 * size)
    else:
        step += entries * (1.5 * size * (size - 1) + 3 * size)
    return 8 * batch * steps * step


def family() -> None:
    """The other filters and the PyTorch path, relative to the fused Kalman filter"""
    rows, peak = [], peak_flops()
    for name, shape in SHAPES.items():
        work = draw(*shape)
        model, part = (work.transition, work.process_noise), work.part(items=17, steps=50)
        modules = work.kalman(), work.hinfinity(), KalmanSmoother(*model), work.imm()
        for module in modules:
            difference("the PyTorch path", part.run(module, "torch").mean, part.run(module).mean)
        kalman, hinf, smoother, imm = (timed(partial(work.run, m), 0.5).seconds for m in modules)
        plain = timed(partial(work.part(steps=shape[1] // 5).run, modules[0], "torch"), 0).seconds
        others = hinf, smoother, imm / len(MODE_SCALES), 5 * plain
        share = f"{_flops(*shape) / kalman / peak:.0%}"
        rows.append([name, duration(kalman), share, *(ratio(t / kalman) for t in others)])
    header = "H∞", "Smoother", "IMM, for each of 3 modes", "PyTorch path"
    table(["Workload", "Kalman", f"Share of {peak / 1e9:.0f} GFLOP/s peak", *header], rows)


def _gradient(work: Workload, module: torch.nn.Module, backend: str) -> torch.Tensor:
    result = work.run(module, backend)
    loss = torch.view_as_real(result.mean).square().sum() - result.log_likelihood.sum()
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, [*module.parameters()])])


def _with_gap(work: Workload) -> Workload:
    """With the first half of the steps missing, through which a θ of 1 has to be lowered."""
    y = work.y.clone()
    y[:, : y.shape[1] // 2] = torch.nan
    return replace(work, y=y)


def adjoint() -> None:
    """Forward and backward: the gradient of every parameter of a trainable filter"""
    rows = []
    for name, shape in SHAPES.items():
        work = draw(*shape)
        part = work.part(items=2048, steps=shape[1] // 20)
        # With equal weights the limit of θ would be a repeated eigenvalue, which has no gradient.
        weights = torch.linspace(1, 0.5, shape[2]).diag()
        lowered = HInfinityFilter(
            work.transition, work.process_noise, 1.0, output_map=weights, trainable=True
        )
        cases = {
            "H∞": (work.hinfinity(trainable=True), work, part),
            "H∞, θ lowered": (lowered, _with_gap(work), _with_gap(part)),
            "IMM of 3 modes": (work.imm(trainable=True), work, part),
        }
        for label, (module, whole, sample) in cases.items():
            runs = (whole, "auto"), (sample, "torch"), (work.part(1, 1), "torch")
            calls = [partial(_gradient, data, module, backend) for data, backend in runs]
            fused, plain, once = timed_in_turns(calls)
            # Only the time loop is scaled up, and not the making of the model from its parameters.
            scaled = once + (plain - once) * whole.y.numel() / sample.y.numel()
            apart = difference("the PyTorch path", calls[1](), _gradient(sample, module, "auto"))
            times = duration(fused), duration(scaled), f"**{ratio(scaled / fused)}**"
            rows.append([name, label, *times, f"{apart:.0e}"])
    table(["Workload", "Filter", "Fused adjoint", "PyTorch path", "Lead", "Difference"], rows)


def shared() -> None:
    """A Kalman filter whose batch shares H and the noise, with nothing missing"""
    rows = []
    for name in ("scalar", "prefix", "dense"):
        work = draw(*SHAPES[name])
        common = replace(work, H=work.H[:1])
        each, once = timed_in_turns([partial(w.run, work.kalman()) for w in (work, common)], 10)
        copies = replace(work, H=common.H.expand_as(work.H).contiguous())
        means = (w.run(work.kalman()).mean for w in (copies, common))
        apart, gain = difference("a copy of H for each item", *means), f"**{ratio(each / once)}**"
        rows.append([name, duration(each), duration(once), gain, f"{apart:.0e}"])
    table(["Workload", "An H for each item", "One H for all", "Gain", "Difference"], rows)


def cores() -> None:
    """Two cores, in elapsed time"""
    rows = []
    for name in ("scalar", "prefix", "dense"):
        work, timings = draw(*SHAPES[name]), []
        for threads in (1, 2):
            torch.set_num_threads(threads)
            timings.append(timed(partial(work.run, work.kalman()), clock=time.perf_counter))
        one, two = timings
        difference("two cores", two.result.mean, one.result.mean)
        gain = f"**{ratio(one.seconds / two.seconds)}**"
        rows.append([name, duration(one.seconds), duration(two.seconds), gain])
    table(["Workload", "One core", "Two cores", "Gain"], rows)


def latency() -> None:
    """One streamed step of one item: 8 states, 16 observations"""
    work, rows = draw(1, 1, 8, 16), []
    for name, module in (("Kalman", work.kalman()), ("IMM of 3 modes", work.imm())):
        step = partial(module, work.y, work.H, 0.1, work.run(module).state)
        times = timed_in_turns([partial(step, backend=b) for b in ("auto", "torch")], 500)
        rows.append([name, *map(duration, times)])
    table(["Filter", "Fused", "PyTorch path"], rows)


_FIRST_RESULT = """
import time, torch
before = time.process_time()
from torchchan.filters import KalmanFilter
y = torch.ones({items}, 10, 1, requires_grad={gradient})
out = KalmanFilter([[0.9]], [[0.1]])(y, torch.ones(1), 0.1)
if y.requires_grad:
    out.log_likelihood.sum().backward()
print(time.process_time() - before)
"""


def start() -> None:
    """Time to the first result in a new process, after importing PyTorch"""
    rows = []
    cases = (
        ("Any filter", 32, False),
        ("Any filter and its gradient", 32, True),
        ("A large batch with one covariance", 20_000, False),
    )
    for name, items, gradient in cases:
        command = [sys.executable, "-c", _FIRST_RESULT.format(items=items, gradient=gradient)]
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            times = [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
        rows.append([name, *map(duration, times)])
    table(["Call", "Cold cache", "Warm cache"], rows)


def _resident_megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text(encoding="utf-8")
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1000


def growth() -> None:
    """Ten times the work of `prefix`"""
    if platform.libc_ver()[0] != "glibc":
        print("Skipped: it reads the peak memory from Linux and its C library.\n")
        return
    batch, steps, size, entries = SHAPES["prefix"]
    shapes = {
        "as it is": (batch, steps, size, entries),
        "10 × batch": (10 * batch, steps, size, entries),
        "10 × steps": (batch, 10 * steps, size, entries),
        "10 × observations": (batch, steps, size, 10 * entries),
    }
    rows, times = [], []
    for name, shape in shapes.items():
        work = draw(*shape)
        module = work.kalman()
        work.part(steps=1).run(module)
        # Freed memory that the allocator still holds would hide what the call takes.
        ctypes.CDLL(None).malloc_trim(0)
        # Writing 5 there makes Linux forget the peak so far.
        Path("/proc/self/clear_refs").write_text("5", encoding="utf-8")
        before = _resident_megabytes("VmRSS")
        result = work.run(module)
        added = _resident_megabytes("VmHWM") - before
        returned = result.mean.nbytes + result.variance.nbytes + result.log_likelihood.nbytes
        times.append(timed(partial(work.run, module), 0.5).seconds)
        sizes = (work.y.nbytes + work.H.nbytes) / 1e6, returned / 1e6, added
        rows.append([name, duration(times[-1]), ratio(times[-1] / times[0])])
        rows[-1] += [f"{megabytes:.0f} MB" for megabytes in sizes]
        del work, result
    table(["Workload", "Time", "Ratio", "Inputs", "Result", "Rise in peak memory"], rows)
