"""What training lowers. Each loss is a mean over frames, so processes can average theirs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchchan.filters.steps import abs_squared
from torchchan.ofdm.constellation import Constellation
from torchchan.ofdm.equalizers import equalize
from torchchan.trackers.interface import Estimate, pilot_cells
from torchchan.training.batches import Batch

_DECIBELS = 10 / math.log(10)
# Of the Student's t that stands for noise, so that a burst does not outweigh a frame.
_DEGREES = 4.0
# An error beyond this multiple of its variance pulls on that no harder. Otherwise each frame would
# be insured against the rare fault that no frame shows.
_WORST_SURPRISE = 20.0


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    """The mean over each frame's ``counted`` cells, ``[..., 1, 1]``; 0 if it has none."""
    counted = counted.expand(values.shape)
    total = torch.where(counted, values, 0).sum((-2, -1), True)
    return total / counted.sum((-2, -1), True).clamp_min(1)


def _relative(guess: Tensor, truth: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's squared error over its frame's power, and that power."""
    power = _mean(weight * abs_squared(truth), weight > 0)
    power = torch.where(power > 0, power, 1)
    return weight * abs_squared(guess - truth) / power, power


def _against_truth(estimate: Estimate, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Relative errors and stated variances, and the cells where the truth is known."""
    truth = batch["channel"]
    valid = truth.isfinite() & (truth != 0)
    error, power = _relative(
        estimate.channel, torch.where(valid, truth, 0).to(torch.cdouble), valid
    )
    return error, estimate.variance / power + 1e-10, valid


def _against_pilots(estimate: Estimate, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Relative errors and stated variances of the prediction, and where the pilots are."""
    if estimate.prediction is None:
        raise ValueError("this estimator makes no prediction, so it needs a true channel to train")
    value, weight = pilot_cells(
        batch["inputs"]["received"].to(torch.cdouble), batch["inputs"]["known"]
    )
    error, power = _relative(estimate.prediction, value, weight)
    stated = 0 if estimate.prediction_variance is None else estimate.prediction_variance
    return error, weight * stated / power, weight > 0


def _calibration(estimate: Estimate, batch: Batch) -> Tensor:
    """Adds nothing to a loss's value, but draws the stated variance to the real error."""
    error, variance, valid = _against_truth(estimate, batch)
    error = error.minimum(_WORST_SURPRISE * variance).detach()
    nll = _mean(error / variance + variance.log(), valid).mean()
    return nll - nll.detach()


def nmse(estimate: Estimate, batch: Batch) -> Tensor:
    """The mean over frames of each one's NMSE in dB."""
    error, _, valid = _against_truth(estimate, batch)
    return _decibels(error, valid)


def prediction_error(estimate: Estimate, batch: Batch) -> Tensor:
    """Likewise for the one-step prediction of the pilots, with their noise."""
    error, _, pilots = _against_pilots(estimate, batch)
    return _decibels(error, pilots)


def _decibels(error: Tensor, counted: Tensor) -> Tensor:
    scored = counted.any((-2, -1), keepdim=True)
    return _DECIBELS * (scored * (_mean(error, counted) + 1e-12).log()).mean()


def error_loss(estimate: Estimate, batch: Batch) -> Tensor:
    """``nmse``, in which a frame at high SNR counts as much as one at low."""
    return nmse(estimate, batch) + 0.1 * _calibration(estimate, batch)


def likelihood_loss(estimate: Estimate, batch: Batch) -> Tensor:
    """The true channel's negative log-likelihood under the stated variance, in nats a cell."""
    error, variance, valid = _against_truth(estimate, batch)
    return _mean(error / variance + (math.pi * variance).log(), valid).mean()


def bits_loss(estimate: Estimate, batch: Batch) -> Tensor:
    """The cross-entropy of the data bits after an LMMSE equaliser, in bits a bit."""
    received = batch["inputs"]["received"].nan_to_num()
    if received.ndim != 3 or not batch["data"].any():
        raise ValueError("loss=bits needs a link with data cells, one antenna and one stream")
    noise = batch["noise_variance"].expand(received.shape)
    parts = (received, estimate.channel, noise, estimate.variance)
    symbols, variance = equalize(*(part[:, None, None] for part in parts))
    llr = Constellation(batch["constellation"]).llr(symbols[:, 0], variance[:, 0])
    entropy = torch.nn.functional.softplus(torch.where(batch["bits"], -llr, llr)).mean(-1)
    return _mean(entropy, batch["data"]).mean() / math.log(2)


def prediction_loss(estimate: Estimate, batch: Batch) -> Tensor:
    """The pilots' negative log-likelihood given the earlier symbols, in nats a pilot.

    It needs no truth. Each frame has the noise level that suits it best.
    """
    error, variance, pilots = _against_pilots(estimate, batch)
    with torch.no_grad():
        noise = _mean((error + 1e-12).log(), pilots).exp()
        for _ in range(12):
            total = variance + noise
            tamed = error * (_DEGREES + 1) / (_DEGREES * total + error)
            growth = _mean(tamed / total, pilots) / _mean(1 / total, pilots).clamp_min(1e-30)
            noise = (noise * growth).clamp_min(1e-12)
    total = variance + noise
    nll = (math.pi * total).log() + (_DEGREES + 1) * (error / (_DEGREES * total)).log1p()
    return _mean(nll, pilots).mean()


LOSSES: dict[str, Callable[[Estimate, Batch], Tensor]] = {
    "error": error_loss,
    "likelihood": likelihood_loss,
    "bits": bits_loss,
    "prediction": prediction_loss,
}
