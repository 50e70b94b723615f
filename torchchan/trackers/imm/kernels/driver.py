"""The time loop of ``sweep``, compiled, and the way from tensors to it."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture
from torchchan.kernels.adjacent import read
from torchchan.kernels.blocks import (
    Block,
    complex_block,
    new_pool,
    real_block,
    release,
    vectors,
)
from torchchan.kernels.compiling import kernel, lane_function, launch
from torchchan.kernels.lanes import Lanes
from torchchan.kernels.transfer import Series, load, store
from torchchan.models.bank import ORDER, bank
from torchchan.trackers.imm.kernels.differences import mirror
from torchchan.trackers.imm.kernels.joint import Joint, gather, observe_gains, symbol_noise
from torchchan.trackers.imm.kernels.modes import (
    add_evidence,
    condition_modes,
    merge_values,
    mix_modes,
    new_scratch,
    predict_modes,
)
from torchchan.trackers.imm.model import LANES, Model, blank
from torchchan.trackers.imm.sweep import JUMP, RESTART_EVIDENCE, Trace


def sweep(
    belief: Mixture, model: Model, value: Tensor, weight: Tensor, commit: bool
) -> tuple[Mixture, Trace]:
    """Like ``sweep.sweep``. Without ``commit``, it returns the belief that it was given."""
    items, symbols, antennas, _ = value.shape
    rank, modes = model.power.shape[-1], belief.log_probability.shape[-1]
    shape = (items, symbols, antennas, rank)
    trace = (
        *(np.zeros(shape, kind) for kind in (complex, float, complex, float)),
        np.full(shape, np.nan, complex),
        np.ones(shape),
        np.empty(shape[:3]),
        np.empty((items, symbols, modes)),
        np.zeros((items, symbols, modes), bool),
    )
    later = belief
    if commit:
        # Gains past an item's rank stay 0.
        blanks = Gaussian(*(blank(part.shape, part) for part in belief.modes))
        later = Mixture(blanks, torch.empty_like(belief.log_probability))
    fitted = Model(*(field.contiguous().numpy() for field in model))  # type: ignore[arg-type]
    launch(
        _sweep_items,
        items,
        # Understated, since PyTorch's threads still spin from the steps around a short sweep.
        50 * modes * symbols * antennas * rank // LANES,
        value.detach().contiguous().numpy(),
        weight.detach().contiguous().numpy(),
        fitted,
        tuple(Series(table, model.level.flatten().numpy()) for table in _tables()),
        bank().switching.numpy(),
        _series(belief),
        _series(later),
        trace,
        commit,
    )
    return later, Trace(*map(torch.from_numpy, trace))


def _series(belief: Mixture) -> tuple[Series, Series, np.ndarray]:
    """The means and covariances with a row for each gain, and the log-probabilities."""
    mean, covariance, log_probability = (
        part.detach().contiguous().numpy() for part in (*belief.modes, belief.log_probability)
    )
    rows = np.arange(math.prod(mean.shape[:3]))
    shape = len(rows), 1, mean.shape[3], -1
    means, covariances = mean.view(float).reshape(shape), covariance.reshape(shape)
    return Series(means, rows), Series(covariances, rows), log_probability


@cache
def _tables() -> tuple[np.ndarray, ...]:
    """The model as ``differences.predict`` takes it, and the prior: ``[levels, modes, 1, n]``."""
    transition, noise, stationary = bank().models
    tables = torch.cat([transition[..., -1, :], noise[..., -1, -1:]], -1), stationary.flatten(2)
    return tuple(table[:, :, None].contiguous().numpy() for table in tables)


@lane_function
def _forget(
    mean: Block, covariance: Block, stationary: Series, row: int, mode: int, power: Lanes
) -> None:
    """Put one mode of the gains from ``row`` on back to its prior."""
    load(vectors(covariance), stationary, row, mode, mode + 1)
    for i in range(ORDER):
        mean[i] = 0.0
        for j in range(i, ORDER):
            covariance[i, j] *= power


@lane_function
def _untracked(observation: np.ndarray, noise: np.ndarray, power: np.ndarray) -> float:
    """The log-likelihood of ``[antennas, rank]`` under the prior alone."""
    evidence = 0.0
    for antenna in range(len(observation)):
        for i in range(len(power)):
            y, total = observation[antenna, i], noise[antenna, i] + power[i]
            if y == y:
                evidence -= math.log(total) + (y.real * y.real + y.imag * y.imag) / total
    return evidence


@lane_function
def _normalise(weight: np.ndarray, probability: np.ndarray, log_probability: np.ndarray) -> None:
    """Set the last two arguments from log-weights. No probability is 0, as ``_switch`` divides."""
    largest, total = -math.inf, 0.0
    for mode in range(len(weight)):
        largest = max(largest, weight[mode])
    for mode in range(len(weight)):
        probability[mode] = math.exp(max(weight[mode] - largest, -690.0))
        total += probability[mode]
    log_total = math.log(total)
    for mode in range(len(weight)):
        probability[mode] /= total
        log_probability[mode] = weight[mode] - largest - log_total


@lane_function
def _switch(
    probability: np.ndarray, switching: np.ndarray, prior: np.ndarray, origins: np.ndarray
) -> None:
    """Advance the mode probabilities, and set the ``origins`` that ``mix_modes`` takes."""
    modes = len(probability)
    for mode in range(modes):
        for place in range(3):
            source = mode + place - 1
            inside = 0 <= source < modes
            origins[mode, place] = probability[source] * switching[source, mode] if inside else 0.0
    for mode in range(modes):
        total = origins[mode, 0] + origins[mode, 1] + origins[mode, 2]
        for place in range(3):
            origins[mode, place] /= total
        probability[mode] = (1 - JUMP) * total + JUMP * prior[mode]


@kernel
def _sweep_items(
    first_item: int,
    end_item: int,
    value: np.ndarray,
    weight: np.ndarray,
    model: Model,
    tables: tuple[Series, ...],
    switching: np.ndarray,
    before: tuple[Series, Series, np.ndarray],
    after: tuple[Series, Series, np.ndarray],
    trace: tuple[np.ndarray, ...],
    commit: bool,
) -> None:
    predictions, prediction_variances, gains, variances, observations, doubts = trace[:6]
    noises, out_probabilities, restarts = trace[6:]
    _, symbols, antennas, _ = value.shape
    padded, modes = model.power.shape[1], len(switching)
    pool, most = new_pool(switching), padded // LANES
    means = complex_block(pool, (antennas, most, modes, ORDER))
    covariances = real_block(pool, (antennas, most, modes, ORDER, ORDER))
    models = real_block(pool, (most, modes, ORDER + 1))
    scratch = new_scratch(pool, modes)
    joint = Joint(
        np.empty((antennas, padded, padded), np.complex128),
        np.empty((antennas, padded), np.complex128),
        np.empty(antennas, np.bool_),
        np.empty((padded, padded), np.complex128),
        np.empty(padded, np.complex128),
        np.empty(padded),
        np.empty(padded),
        np.zeros(padded, np.complex128),
    )
    probability, log_probability, evidence = np.empty(modes), np.empty(modes), np.empty(modes)
    origins = np.empty((modes, 3))
    once = np.intp(0), np.intp(1)

    for item in range(first_item, end_item):
        rank, usual, prior = model.rank[item], model.noise[item], model.prior[item]
        basis, pattern, powers = model.basis[item], model.weight[item], model.power[item]
        groups, shift = (rank + LANES - 1) // LANES, model.shift[item]
        for lane in range(LANES):
            joint.move[lane] = complex(math.cos(shift), math.sin(shift))
        turn = read(joint.move, 0)
        for mode in range(modes):
            log_probability[mode] = before[2][item, mode]
            probability[mode] = math.exp(log_probability[mode])
        for group in range(groups):
            first = group * LANES
            load(vectors(models[group]), tables[0], item * padded + first, once[0], modes)
            for mode in range(modes):
                models[group, mode, ORDER] *= read(powers, first)
            for a in range(antennas):
                row = (item * antennas + a) * padded + first
                load(vectors(means[a, group]), before[0], row, *once)
                load(vectors(covariances[a, group]), before[1], row, *once)

        for t in range(symbols):
            seen, doubt, heard = observations[item, t], doubts[item, t], False
            evidence[:] = 0.0
            for a in range(antennas):
                predict_modes(means[a], covariances[a], models, groups, turn)
                gain, variance = predictions[item, t, a], prediction_variances[item, t, a]
                merge_values(means[a], covariances[a], groups, probability, gain, variance, scratch)
                cells, weights, noise = value[item, t, a], weight[item, t, a], usual
                pilots = gather(joint, a, rank, basis, pattern, cells, weights)
                if pilots:
                    noise = symbol_noise(
                        joint, a, rank, pilots, usual, basis, powers, cells, weights
                    )
                    observe_gains(joint, a, rank, noise, gain, variance, seen[a], doubt[a])
                    add_evidence(means[a], covariances[a], groups, seen[a], doubt[a], evidence)
                noises[item, t, a], heard = noise, heard or pilots > 0
            if not heard:
                for a in range(antennas):
                    for i in range(padded):
                        gains[item, t, a, i] = predictions[item, t, a, i]
                        variances[item, t, a, i] = prediction_variances[item, t, a, i]
                for mode in range(modes):
                    out_probabilities[item, t, mode] = log_probability[mode]
                continue

            hopeless, best = _untracked(seen, doubt, powers) - RESTART_EVIDENCE, -math.inf
            for mode in range(modes):
                best = max(best, evidence[mode] + log_probability[mode])
            restart = best < hopeless
            for mode in range(modes):
                restarts[item, t, mode] = restart or evidence[mode] < hopeless
                for group in range(groups if restarts[item, t, mode] else 0):
                    row, size = item * padded + group * LANES, read(powers, group * LANES)
                    for a in range(antennas):
                        x, P = means[a, group, mode], covariances[a, group, mode]
                        _forget(x, P, tables[1], row, mode, size)
            if restart:
                evidence[:] = 0.0
                for a in range(antennas):
                    noise = noises[item, t, a]
                    observe_gains(joint, a, rank, noise, joint.zeros, powers, seen[a], doubt[a])
                    add_evidence(means[a], covariances[a], groups, seen[a], doubt[a], evidence)
            for mode in range(modes):
                evidence[mode] += math.log(prior[mode]) if restart else log_probability[mode]
            _normalise(evidence, probability, out_probabilities[item, t])

            for a in range(antennas):
                condition_modes(means[a], covariances[a], groups, seen[a], doubt[a])
                gain, variance = gains[item, t, a], variances[item, t, a]
                merge_values(means[a], covariances[a], groups, probability, gain, variance, scratch)
            _switch(probability, switching, prior, origins)
            for mode in range(modes):
                log_probability[mode] = math.log(probability[mode])
            for a in range(antennas):
                mix_modes(means[a], covariances[a], groups, origins, scratch)

        if commit:
            for mode in range(modes):
                after[2][item, mode] = log_probability[mode]
            for a in range(antennas):
                for group in range(groups):
                    for mode in range(modes):
                        mirror(covariances[a, group, mode])
                    row = (item * antennas + a) * padded + group * LANES
                    store(vectors(means[a, group]), after[0], row, *once)
                    store(vectors(covariances[a, group]), after[1], row, *once)
    release(pool)
