"""Linear MMSE equalisers for symbols of unit energy.

Each returns unbiased symbols with the variance of their error, as ``Constellation.llr`` takes them.
"""

import torch
from torch import Tensor

_MATRIX_ENTRIES = 2**21


def equalize(
    received: Tensor,
    channel: Tensor,
    noise_variance: Tensor | float,
    channel_variance: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Separate streams cell by cell, counting the channel's error as noise.

    For one antenna and one stream, add two axes: ``received[..., None, None, :, :]``.

    Args:
        received: ``[..., antennas, 1, symbols, subcarriers]``.
        channel: ``[..., antennas, streams, symbols, subcarriers]``.
        noise_variance: Broadcasts to ``received``.
        channel_variance: The expected squared error of ``channel``; broadcasts to it.

    Returns:
        Symbols and their error variance, ``[..., streams, symbols, subcarriers]``.
    """
    if min(received.ndim, channel.ndim) < 4 or received.shape[-3] != 1:
        raise ValueError(
            "received must be [..., antennas, 1, symbols, subcarriers] and channel [..., antennas, "
            f"streams, symbols, subcarriers], got {tuple(received.shape)}, {tuple(channel.shape)}"
        )
    error = _variance("channel_variance", channel_variance, channel).expand(channel.shape)
    noise = _variance("noise_variance", noise_variance, channel) + error.sum(-3, keepdim=True)
    matrix, cells, noise = (x.movedim((-4, -3), (-2, -1)) for x in (channel, received, noise))
    symbols, variance = _solve(matrix, cells, noise)
    return symbols.movedim(-1, -3), variance.movedim(-1, -3)


def equalize_ici(
    received: Tensor,
    ici: Tensor,
    noise_variance: Tensor | float,
    channel_variance: Tensor | float = 0.0,
    known: Tensor | None = None,
    data: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Undo the leakage between the subcarriers of one stream, a whole symbol at a time.

    Args:
        received: ``[..., symbols, subcarriers]``.
        ici: ``[..., symbols, subcarriers, 2 * reach + 1]`` as in ``Estimate.ici``. Neighbours are
            counted cyclically.
        noise_variance: Broadcasts to ``received``.
        channel_variance: Likewise; the expected squared error of the channel.
        known: Pilots, 0 elsewhere, whose leakage is subtracted; broadcasts to ``received``.
        data: The cells to solve for, boolean; by default those that are not ``known``.

    Returns:
        Symbols and their error variance, shaped as ``received``; 0 and vast outside ``data``.
    """
    subcarriers, band = received.shape[-1], ici.shape[-1]
    if ici.shape[:-1] != received.shape or band % 2 == 0 or band > subcarriers:
        raise ValueError(
            f"ici must be {(*received.shape, '2 * reach + 1')} with a band no wider than the grid, "
            f"got {tuple(ici.shape)}"
        )
    noise = _variance("noise_variance", noise_variance, ici)
    noise = noise + _variance("channel_variance", channel_variance, ici)
    known = received.new_zeros(()) if known is None else known.to(received.dtype)
    data = known == 0 if data is None else data
    rows = torch.arange(subcarriers, device=ici.device)[:, None]
    columns = (rows + torch.arange(band, device=ici.device) - band // 2) % subcarriers
    cells = received - (ici * known.expand(received.shape)[..., columns]).sum(-1)
    ici = ici * data.expand(received.shape)[..., columns]

    # Dense matrices for every symbol at once would take gigabytes.
    step = max(1, _MATRIX_ENTRIES // subcarriers**2)
    bands = ici.reshape(-1, subcarriers, band).split(step)
    sides = (x.expand(cells.shape).reshape(-1, subcarriers, 1).split(step) for x in (cells, noise))
    solved = []
    for entries, part, part_noise in zip(bands, *sides, strict=True):
        matrix = entries.new_zeros(len(entries), subcarriers, subcarriers)
        matrix[:, rows, columns] = entries
        solved.append(_solve(matrix, part, part_noise))
    symbols, variance = (torch.cat(x).view(received.shape) for x in zip(*solved, strict=True))
    return symbols, variance


def _variance(name: str, value: Tensor | float, like: Tensor) -> Tensor:
    variance = torch.as_tensor(value, dtype=like.real.dtype, device=like.device)
    if (variance < 0).any():
        raise ValueError(f"{name} must not be negative")
    return variance


def _solve(matrix: Tensor, cells: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Unbiased LMMSE for y = H x + n: ``matrix`` ``[..., m, n]``, the others ``[..., m, 1]``."""
    dtype, size = torch.promote_types(matrix.dtype, cells.dtype), matrix.shape[-1]
    if size > 1:
        # Forming Hᴴ H squares the condition number, which single precision cannot afford.
        matrix, cells = matrix.to(torch.complex128), cells.to(torch.complex128)
    power = (matrix.real.square() + matrix.imag.square()).sum(-1, keepdim=True)
    precision = 1 / (noise + 1e-13 * power).clamp_min(torch.finfo(noise.dtype).tiny)
    weighted = matrix.conj() * precision
    matched = (weighted * cells).sum(-2)
    if size == 1:
        variance = 1 / (power * precision).sum(-2).clamp_min(1e-12)
        return matched * variance, variance
    identity = torch.eye(size, device=matrix.device)
    covariance = torch.linalg.inv_ex(weighted.mT @ matrix + identity).inverse
    error = covariance.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)
    gain = (1 - error).clamp_min(1e-12)
    symbols = (covariance @ matched[..., None])[..., 0] / gain
    return symbols.to(dtype), (error / gain).to(noise.dtype)
