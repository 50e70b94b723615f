"""A signal that scores the channel at every sample, not by its mean over a symbol."""

import torch
from torch import Tensor

from torchchan.checks import whole
from torchchan.evaluation.signals import Trial
from torchchan.ofdm.modem import steering

# A channel is smooth within a symbol, so this many evenly spaced samples give its mean error.
_SAMPLES = 64


def sample_nmse(
    trial: Trial, path: int | None = None, window: Tensor | None = None
) -> Tensor | None:
    """The squared error over all subcarriers and the FFT window, over the channel's power.

    For delays of whole samples this is the error summed over the taps. An estimate with no
    ``basis`` and ``coefficients`` counts as constant within each symbol, or is left out if
    its ``ici`` says otherwise.

    Args:
        trial: On a link with one antenna and one stream.
        path: Score this path's gain alone. The delays must be whole samples apart.
        window: A receiver window of unit mean power that weighs the samples, ``[subcarriers]``.
    """
    frame, estimate, modem = trial.frame, trial.estimate, trial.link.modem
    moves = getattr(estimate, "ici", None) is not None
    if not hasattr(estimate, "basis") and (moves or not hasattr(estimate, "channel")):
        return None
    if trial.link.mimo or trial.link.domain != "time":
        raise ValueError("sample_nmse needs link.domain=time, one antenna and one stream")
    size = modem.subcarriers
    basis = getattr(estimate, "basis", torch.ones(size, 1)).to(torch.complex128)
    coefficients = getattr(estimate, "coefficients", estimate.channel[..., None])
    stride = max(size // _SAMPLES, 1)
    picked = torch.arange(stride // 2, size, stride)
    weight = (torch.ones(size) if window is None else window)[picked, None] / len(picked) ** 0.5
    times = modem.sample_times(frame.received.shape[-2])[:, modem.prefix + picked]
    gains = weight * frame.paths.gains(times.flatten())[:, 0, 0].unflatten(1, times.shape)
    shapes = steering(frame.paths.delays, size)
    if path is not None:
        path = whole("path", path, 0, len(shapes) - 1)
        coefficients = shapes[path, None].conj().to(coefficients) @ coefficients / size
        gains, shapes = gains[..., path, None], shapes.new_ones(1, 1)

    # Scoring what lies outside the basis path by path spares a [samples, subcarriers] grid.
    axes, triangle = torch.linalg.qr(weight * basis[picked])
    inside = axes.mH @ gains
    outside = gains - axes @ inside
    missed = (outside @ (shapes @ shapes.mH) * outside.conj()).real.sum((-2, -1))
    error = coefficients @ triangle.mT.to(coefficients)
    error = error - (inside.to(error) @ shapes.to(error)).mT
    wrong = torch.view_as_real(error).square().sum((-3, -2, -1))
    return (missed + wrong) / (shapes.shape[-1] * trial.power)
