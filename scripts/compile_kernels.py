"""Compile the kernels side by side and cache them, so that later processes only load them."""

import os
from concurrent.futures import ProcessPoolExecutor

import torch

from torchchan import IMMTracker, KalmanFilter


def tracker() -> None:
    noise = torch.randn(20, 16, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    IMMTracker()(3 + noise, torch.arange(16) % 2)


def filters(dtype: torch.dtype) -> None:
    y = torch.ones(3, 1, dtype=dtype, requires_grad=True)
    kalman = KalmanFilter([[0.9]], [[0.19]])
    kalman(y, torch.ones(1, 1), 0.1).mean.abs().sum().backward()
    # A large batch with one H has kernels of its own.
    kalman(torch.ones(1000, 1000, 1, dtype=dtype), torch.ones(1, 1), 0.1)


if __name__ == "__main__":
    jobs = [(tracker,), (filters, torch.cfloat), (filters, torch.cdouble)]
    with ProcessPoolExecutor(min(len(jobs), os.cpu_count() or 1)) as pool:
        for done in [pool.submit(*job) for job in jobs]:
            done.result()
