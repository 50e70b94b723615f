"""From fitted statistics to a filter's model, and carrying a belief from one model to the next."""

from functools import cache
from typing import NamedTuple

import numpy as np

from torchchan.models.bank import LADDER_SIZES, LEVELS_DB, ORDER, bank, mode_prior
from torchchan.statistics.eigenmodes import Expansion
from torchchan.statistics.given import Given
from torchchan.statistics.response import response_doubt
from torchchan.trackers.imm.layout import Array
from torchchan.trackers.imm.state import (
    LANES,
    PHASE_COLUMNS,
    Belief,
    Correction,
    FilterState,
    Model,
    Noise,
    Oscillator,
    Settings,
)


def build(
    expansion: Expansion,
    weight: np.ndarray,
    noise: float,
    noise_shape: np.ndarray,
    gap: float,
    doppler: float | None,
) -> Model:
    """For an expansion whose pilots come every ``gap`` symbols, with ``noise`` at weight 1."""
    rank = len(expansion.power)
    power, shift = np.ones(-(-rank // LANES) * LANES), np.zeros(-(-rank // LANES) * LANES)
    power[:rank], shift[:rank] = expansion.power, expansion.shift
    level = np.zeros(len(power), np.int64)
    snr_db = 10 * np.log10(expansion.power / (noise * gap))
    level[:rank] = _level_edges().searchsorted(snr_db)
    basis, prior = np.ascontiguousarray(expansion.basis.T), mode_prior(gap, doppler).copy()
    fields = expansion.residue, weight, noise_shape, prior
    return Model(basis, power, level, shift, *fields, gap, -1, False, np.ones(len(weight), complex))


@cache
def _covariances() -> np.ndarray:
    return bank().models.covariance.numpy()


@cache
def _slowest_mode() -> int:
    return int(bank().doppler.argmin())


@cache
def _level_edges() -> np.ndarray:
    """The SNRs in dB halfway between those of the bank."""
    return (0.5 * (LEVELS_DB[1:] + LEVELS_DB[:-1])).numpy()


def delayed(model: Model, delay: float, tones: np.ndarray) -> Model:
    """With every path later by ``delay`` cycles per tone, on the centred ``tones``."""
    if not delay:
        return model
    return model._replace(basis=model.basis * np.exp(-2j * np.pi * delay * tones))


def with_response(model: Model, response: np.ndarray) -> Model:
    """For a ``model`` of the channel without the receiver's ``response`` ``[tones]``."""
    size, power = np.abs(response) ** 2, model.power[: len(model.basis)] @ np.abs(model.basis) ** 2
    return model._replace(
        basis=model.basis * response,
        residue=model.residue * size + power * response_doubt(response, model.weight),
        weight=model.weight / size,
        response=response,
    )


def no_model(tones: int, doppler: float | None, rank: int = 0) -> Model:
    """Before the first pilot the channel is 0, with variance 1."""
    ones = np.ones(tones)
    nothing = Expansion(np.zeros((tones, rank), complex), np.ones(rank), ones, np.zeros(rank))
    return build(nothing, ones, 1.0, ones, 1.0, doppler)


def stationary(model: Model) -> np.ndarray:
    """The modes' covariances before any pilot, ``[padded rank, modes, 6, 6]``."""
    covariance = _covariances().take(model.level, 0)
    covariance *= model.power[:, None, None, None]
    return covariance


def initial_filter(
    model: Model, level: np.ndarray, settings: Settings, given: Given
) -> FilterState:
    """Before any pilot, at a noise ``level`` ``[antennas]``."""
    antennas = len(level)
    return FilterState(
        model,
        _initial_belief(model, antennas, given.doppler is not None, settings.align),
        Oscillator.start(antennas, settings.align, settings.on.walk),
        Noise.start(level),
        Correction.start(antennas, len(settings.tones)),
    )


def _initial_belief(model: Model, antennas: int, doppler_given: bool, log: bool) -> Belief:
    covariance, prior = stationary(model), model.prior
    if not doppler_given:
        if not log:
            prior = prior * _smooth_first() / (prior @ _smooth_first())
        # Until a second pilot tells more, hold the first one and do not let it fade.
        prior = 0.1 * prior
        prior[_slowest_mode()] += 0.9
    rank = len(model.basis) if model.joint_mode >= 0 else 0
    return Belief(
        np.zeros((antennas, *covariance.shape[:-1]), complex),
        covariance[None].repeat(antennas, 0) if antennas > 1 else covariance[None],
        np.log(prior),
        np.zeros(len(prior)),
        np.zeros((antennas, ORDER * rank), complex),
        _block_diagonal(covariance[:rank, model.joint_mode])[None].repeat(antennas, 0),
        np.zeros(1),
        np.zeros((antennas, *covariance.shape[:2], PHASE_COLUMNS, ORDER), complex),
        np.zeros(1),
    )


@cache
def _smooth_first() -> np.ndarray:
    """The odds of each mode's ladder at the start, ``[modes]``.

    Two pilot symbols fit every ladder alike, but only a smooth channel can be interpolated between
    them, and most are smooth. A rough one shows itself within a few more.
    """
    return np.array([1.0, 0.1, 0.01]).repeat(LADDER_SIZES)


def _block_diagonal(covariances: np.ndarray) -> np.ndarray:
    """The joint filter's covariance of independent gains, from theirs ``[rank, 6, 6]``."""
    rank, gains = len(covariances), np.arange(len(covariances))
    joint = np.zeros((ORDER, rank, ORDER, rank), complex)
    joint[:, gains, :, gains] = covariances
    return joint.reshape(ORDER * rank, ORDER * rank)


class Rebase(NamedTuple):
    """The way from one model's eigenmodes to another's.

    Attributes:
        rotation: The new gains in terms of the old, ``[new padded rank, old padded rank]``.
        shares: Its squared magnitude.
        unseen: The prior covariance of what the old basis left out, ``[new rank, modes, 6, 6]``.
        prior: The log-probability that each mode loses, ``[modes]``. Evidence for a mode stands,
            but modes that the pilots cannot resolve lose their prior.
    """

    rotation: np.ndarray
    shares: np.ndarray
    unseen: np.ndarray
    prior: np.ndarray

    @classmethod
    def between(cls, old: Model, new: Model) -> "Rebase":
        """For models that are not ``by_path``."""
        before, after = (model.basis.T * np.sqrt(new.weight)[:, None] for model in (old, new))
        ranks = slice(after.shape[1]), slice(before.shape[1])
        rotation, unseen = (
            np.zeros((len(new.power), len(old.power)), complex),
            np.ones(len(new.power)),
        )
        rotation[ranks] = overlap = after.conj().T @ before
        gram = before.conj().T @ before
        gram += (1e-12 * gram.trace().real + 1e-300) * np.eye(len(gram))
        outside = np.eye(len(overlap)) - overlap @ np.linalg.solve(gram, overlap.conj().T)
        power = new.power[ranks[0]]
        unseen[ranks[0]] = (np.abs(outside) ** 2 @ power / power).clip(max=1)
        prior = np.log((new.prior / old.prior).clip(max=1))
        return cls(
            rotation, np.abs(rotation) ** 2, stationary(new) * unseen[:, None, None, None], prior
        )


def rebase(mean: Array, covariance: Array, change: Rebase) -> tuple[Array, Array]:
    """A belief's first two fields in the new basis. ``change`` holds arrays of the same kind."""
    antennas, rank, *state = covariance.shape
    moved = change.rotation @ mean.reshape(antennas, rank, -1)
    spread = (change.shares @ covariance.reshape(antennas, rank, -1)).reshape(antennas, -1, *state)
    return moved.reshape(antennas, -1, *state[:-1]), spread + change.unseen


def carried(belief: Belief, change: Rebase, model: Model, old_rank: int) -> Belief:
    """A belief in the basis of a new ``model``, which has a joint filter only if it had one."""
    rank = len(model.basis) if model.joint_mode >= 0 else 0
    rotation = np.zeros((0, belief.joint_mean.shape[1]))
    if rank:
        rotation = np.kron(np.eye(ORDER), change.rotation[:rank, :old_rank])
    joint = rotation @ belief.joint_covariance @ rotation.conj().T
    log_probability = belief.log_probability + change.prior
    error = np.zeros((len(belief.mean), len(model.power), *belief.phase_error.shape[2:]), complex)
    if belief.phase_memory[0]:
        error[:] = np.moveaxis(np.tensordot(change.rotation, belief.phase_error, (1, 1)), 0, 1)
    return Belief(
        *rebase(belief.mean, belief.covariance, change),
        log_probability - np.logaddexp.reduce(log_probability),
        belief.deficit,
        belief.joint_mean @ rotation.T,
        joint + _block_diagonal(change.unseen[:rank, model.joint_mode]),
        belief.joint_lead,
        error,
        belief.phase_memory,
    )
