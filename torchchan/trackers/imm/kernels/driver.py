"""The time loop of ``sweep``, compiled, and the way from tensors to it."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Mixture
from torchchan.filters.kernels.adjacent import read
from torchchan.filters.kernels.blocks import (
    Block,
    complex_block,
    new_pool,
    real_block,
    release,
    vectors,
)
from torchchan.filters.kernels.compiling import kernel, lane_function, launch
from torchchan.filters.kernels.lanes import Lanes
from torchchan.filters.kernels.transfer import Series, load, store
from torchchan.priors.bank import ORDER, bank
from torchchan.trackers.imm.kernels.joint import Joint, gather, observe_gains, symbol_noise
from torchchan.trackers.imm.kernels.modes import (
    add_evidence,
    condition_modes,
    forget,
    merge_values,
    mix_neighbours,
    new_scratch,
    predict_modes,
)
from torchchan.trackers.imm.model import LANES, Model
from torchchan.trackers.imm.sweep import JUMP, RESTART_EVIDENCE, Trace


def sweep(belief: Mixture, model: Model, value: Tensor, weight: Tensor, commit: bool) -> Trace:
    """Like ``sweep.sweep``, but with ``commit`` the new belief overwrites the old one."""
    items, symbols, antennas, _ = value.shape
    rank, modes = model.power.shape[-1], belief.log_probability.shape[-1]
    shape = (items, symbols, antennas, rank)
    trace = (
        *(np.zeros(shape, kind) for kind in (complex, float, complex, float)),
        np.full(shape, np.nan, complex),
        np.ones(shape),
        np.empty(shape[:3]),
        np.empty((items, symbols, modes)),
        np.empty((items, symbols)),
    )
    rows = np.arange(items * antennas * rank)
    beliefs = tuple(
        Series(part.detach().contiguous().view(len(rows), 1, modes, -1).numpy(), rows)
        for part in (torch.view_as_real(belief.modes.mean), belief.modes.covariance)
    )
    fitted = Model(*(field.contiguous().numpy() for field in model))  # type: ignore[arg-type]
    launch(
        _sweep_items,
        items,
        800 * modes * symbols * antennas * rank // LANES,
        value.detach().contiguous().numpy(),
        weight.detach().contiguous().numpy(),
        fitted,
        tuple(Series(table, model.level.flatten().numpy()) for table in _tables()),
        bank().switching.numpy(),
        beliefs,
        belief.log_probability.detach().numpy(),
        trace,
        commit,
    )
    return Trace(*map(torch.from_numpy, trace))


@cache
def _tables() -> tuple[np.ndarray, ...]:
    """The bank with a row for each level. A process noise's rows are equal, so one is enough."""
    transition, noise, stationary = bank().models
    tables = (transition, noise[..., :1, :], stationary)
    return tuple(table.flatten(2)[:, None].contiguous().numpy() for table in tables)


@lane_function
def _scale(flat: Block, factor: Lanes) -> None:
    for index in range(len(flat)):
        flat[index] *= factor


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
def _switch(
    probability: np.ndarray, switching: np.ndarray, prior: np.ndarray, origins: np.ndarray
) -> None:
    """Advance the mode probabilities, and set the ``origins`` that ``mix_neighbours`` takes."""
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
    beliefs: tuple[Series, ...],
    log_probabilities: np.ndarray,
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
    transitions = real_block(pool, (most, modes, ORDER, ORDER))
    process_noises = real_block(pool, (most, modes, 1, ORDER))
    stationary = real_block(pool, (most, modes, ORDER, ORDER))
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
    probability, evidence, origins = np.empty(modes), np.empty(modes), np.empty((modes, 3))
    once = np.intp(0), np.intp(1)

    for item in range(first_item, end_item):
        rank, usual, prior = model.rank[item], model.noise[item], model.prior[item]
        basis, pattern, powers = model.basis[item], model.weight[item], model.power[item]
        groups, shift = (rank + LANES - 1) // LANES, model.shift[item]
        for lane in range(LANES):
            joint.move[lane] = complex(math.cos(shift), math.sin(shift))
        turn = read(joint.move, 0)
        for mode in range(modes):
            probability[mode] = math.exp(log_probabilities[item, mode])
        for group in range(groups):
            first = group * LANES
            load(vectors(transitions[group]), tables[0], item * padded + first, *once)
            load(vectors(process_noises[group]), tables[1], item * padded + first, *once)
            load(vectors(stationary[group]), tables[2], item * padded + first, *once)
            _scale(vectors(process_noises[group]), read(powers, first))
            _scale(vectors(stationary[group]), read(powers, first))
            for a in range(antennas):
                row = (item * antennas + a) * padded + first
                load(vectors(means[a, group]), beliefs[0], row, *once)
                load(vectors(covariances[a, group]), beliefs[1], row, *once)

        for t in range(symbols):
            seen, doubt, heard = observations[item, t], doubts[item, t], False
            evidence[:] = 0.0
            for a in range(antennas):
                predict_modes(
                    means[a], covariances[a], transitions, process_noises, groups, turn, scratch
                )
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

            hopeless, best = _untracked(seen, doubt, powers) - RESTART_EVIDENCE, -math.inf
            for mode in range(modes):
                best = max(best, evidence[mode] + math.log(probability[mode]))
            restart = best < hopeless
            for mode in range(modes):
                if restart or evidence[mode] < hopeless:
                    for a in range(antennas):
                        forget(means[a], covariances[a], stationary, groups, mode)
            if restart:
                evidence[:] = 0.0
                for a in range(antennas):
                    noise = noises[item, t, a]
                    observe_gains(joint, a, rank, noise, joint.zeros, powers, seen[a], doubt[a])
                    add_evidence(means[a], covariances[a], groups, seen[a], doubt[a], evidence)
            for mode in range(modes):
                evidence[mode] += math.log(prior[mode] if restart else probability[mode])

            largest, total = evidence.max(), 0.0
            for mode in range(modes):
                probability[mode] = max(math.exp(evidence[mode] - largest), 1e-300)
                total += probability[mode]
            for mode in range(modes):
                probability[mode] /= total
                out_probabilities[item, t, mode] = evidence[mode] - largest - math.log(total)
            restarts[item, t] = restart
            for a in range(antennas):
                if heard:
                    condition_modes(means[a], covariances[a], groups, seen[a], doubt[a], scratch)
                gain, variance = gains[item, t, a], variances[item, t, a]
                merge_values(means[a], covariances[a], groups, probability, gain, variance, scratch)
            if heard:
                _switch(probability, switching, prior, origins)
                for a in range(antennas):
                    for group in range(groups):
                        mix_neighbours(means[a, group], covariances[a, group], origins, scratch)

        if commit:
            for mode in range(modes):
                log_probabilities[item, mode] = math.log(probability[mode])
            for a in range(antennas):
                for group in range(groups):
                    row = (item * antennas + a) * padded + group * LANES
                    store(vectors(means[a, group]), beliefs[0], row, *once)
                    store(vectors(covariances[a, group]), beliefs[1], row, *once)
    release(pool)
