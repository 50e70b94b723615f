"""All that the tracker knows about one channel. The kernel changes these arrays in place.

On antenna a and tone k, the channel is

    h[a, k] = exp(g + j φ − 2πj τ k) · (Σᵢ basis[i, k] · gain[a, i] + correction[a, k]),

where g, φ and τ are the antenna's oscillator offsets, and k counts from the middle of the band.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# Ranks are padded to whole vectors of the kernel.
LANES = 8
# The oscillator's offsets, in the order of their axis.
GAIN, PHASE, TIMING = range(3)
# The variances that an offset's random walk may have, in nepers² or radians² per pilot symbol.
WALKS = np.array([0.0, *(1e-8 * 4.0**rung for rung in range(15))])
# The columns that are kept of the error that a moving phase leaves in the gains.
PHASE_COLUMNS = 2
# Most radios' phase walks by between 0.4° and 6° from one symbol to the next.
_USUAL_PHASE = (WALKS > 3e-5) & (WALKS < 2e-2)


@cache
def _walk_prior(align: bool) -> np.ndarray:
    """Over ``WALKS``, for each scope and offset; ``[2, 3, walks]``."""
    walk = np.where(WALKS > 0, 0.1 / (len(WALKS) - 1), 0.9)
    if align:
        walk = 0.5 * walk + 0.5 * (WALKS > 1e-4) / (WALKS > 1e-4).sum()
    walks = np.tile(walk, (2, 3, 1))
    walks[0, PHASE] = 0.5 * walk + 0.5 * _USUAL_PHASE / _USUAL_PHASE.sum()
    return walks


class Mechanisms(NamedTuple):
    """The parts of the model. Users get them all; tests turn one off to show what it is worth."""

    oscillator: bool = True
    walk: bool = True
    phase_error: bool = True
    drift: bool = True
    response: bool = True
    dropouts: bool = True
    bursts: bool = True
    noise_shape: bool = True
    change: bool = True
    persistence: bool = True
    correction: bool = True
    mixing: bool = True
    leverage: bool = True
    joint: bool = True
    diffuse: bool = True
    path_doppler: bool = True
    gauge: bool = True


class Settings(NamedTuple):
    """What stays the same throughout a call.

    Attributes:
        tones: Rising subcarrier indices, counted from the middle of the band, ``[tones]``.
        reach: Their rms value.
        points: The constellation; none without decisions.
        marked: Whether the user has marked the data cells.
        align: Whether every symbol is expected to have offsets of its own.
        learn_noise: False if the noise level is given.
        on: The mechanisms in use.
    """

    tones: np.ndarray
    reach: float
    points: np.ndarray
    marked: bool
    align: bool
    learn_noise: bool
    on: Mechanisms


class Model(NamedTuple):
    """The statistics of the latest fit. Past the rank, ``power`` is 1 and the rest 0.

    Attributes:
        basis: ``[rank, tones]``; the rank is 0 before the first pilot.
        power: Of each gain, ``[padded rank]``.
        level: Each gain's SNR as an index into the bank, ``[padded rank]``.
        shift: The centre of each gain's Doppler spectrum in radians per symbol, ``[padded rank]``.
        residue: The channel's power outside the basis, ``[tones]``.
        weight: The pilot weights under which eigenmodes are orthonormal, ``[tones]``.
        noise_shape: Each tone's noise over its antenna's level, ``[tones]``.
        prior: The modes' probabilities before any evidence, ``[modes]``.
        gap: The usual number of symbols from one pilot symbol to the next.
        joint_mode: The mode that the joint filter follows, or −1 if there is none.
        by_path: Whether the gains belong to paths, each with its own shift, and not to eigenmodes.
        response: The receiver's own frequency response, which ``basis`` includes; ``[tones]``.
    """

    basis: np.ndarray
    power: np.ndarray
    level: np.ndarray
    shift: np.ndarray
    residue: np.ndarray
    weight: np.ndarray
    noise_shape: np.ndarray
    prior: np.ndarray
    gap: float
    joint_mode: int
    by_path: bool
    response: np.ndarray


class Belief(NamedTuple):
    """About the gains. A state is a gain's value and its five backward differences.

    Attributes:
        mean: ``[antennas, padded rank, modes, 6]``.
        covariance: Real, ``[antennas, padded rank, modes, 6, 6]``.
        log_probability: Of the modes, ``[modes]``.
        deficit: The nats that each mode has lately lost to the likeliest one, ``[modes]``.
        joint_mean: The joint filter's, ``[antennas, 6 rank]``, or no states if there is none.
        joint_covariance: ``[antennas, 6 rank, 6 rank]``, likewise.
        joint_lead: The nats by which it has lately predicted better than the bank, ``[1]``.
        phase_error: A real square root of the covariance that the phase's moves have added,
            ``[antennas, padded rank, modes, 2, 6]``.
        phase_memory: Pilot symbols for which that still counts, ``[1]``.
    """

    mean: np.ndarray
    covariance: np.ndarray
    log_probability: np.ndarray
    deficit: np.ndarray
    joint_mean: np.ndarray
    joint_covariance: np.ndarray
    joint_lead: np.ndarray
    phase_error: np.ndarray
    phase_memory: np.ndarray


class Oscillator(NamedTuple):
    """Of its axis of 2, the first is what all antennas share and the second what each has alone.

    Attributes:
        offsets: g in nepers, φ in radians and τ as a share of the FFT length, ``[antennas, 3]``.
        rates: Their growth in one symbol, ``[3]``.
        walk: The probability of each of ``WALKS``, ``[2, 3, walks]``.
        jump_rate: The share of recent pilot symbols with a jump, ``[2, 3]``.
        idle: Symbols since the offsets were last measured, ``[1]``.
        dropout: Symbols since the signal all but vanished, or −1 while it is there; how often it
            has come back; and the pilot symbols that have missed it this time. ``[3]``.
        walking: Whether each offset may walk, ``[2, 3]``.
    """

    offsets: np.ndarray
    rates: np.ndarray
    walk: np.ndarray
    jump_rate: np.ndarray
    idle: np.ndarray
    dropout: np.ndarray
    walking: np.ndarray

    @classmethod
    def start(cls, antennas: int, align: bool, walks: bool) -> "Oscillator":
        """No offsets yet. If any ``walks``, the phase may; with ``align``, all may, and far."""
        return cls(
            np.zeros((antennas, 3)),
            np.zeros(3),
            _walk_prior(align).copy(),
            np.zeros((2, 3)),
            np.zeros(1),
            np.array([-1.0, 0.0, 0.0]),
            np.array([[align, True, align], [False] * 3]) & walks,
        )

    def restless(self) -> np.ndarray:
        """Whether each offset seems to walk or to keep jumping, ``[2, 3]``."""
        restless = (self.walk[..., 0] < 0.5) | (self.jump_rate > 0.1)
        return restless & np.array([[True], [len(self.offsets) > 1]])


class Noise(NamedTuple):
    """Attributes:
    level: The noise variance of a cell without interference, ``[antennas]``.
    cusum: Tests for a rise and for a fall: the score, Σ log ratio and the number of symbols since
        each score was 0, ``[antennas, 2, 3]``.
    """

    level: np.ndarray
    cusum: np.ndarray

    @classmethod
    def start(cls, level: np.ndarray) -> "Noise":
        """At a ``level`` ``[antennas]``."""
        return cls(np.array(level, float), np.zeros((len(level), 2, 3)))


class Correction(NamedTuple):
    """The part of the channel that the last pilots showed and the basis lacks.

    Attributes:
        mean: ``[antennas, tones]``.
        variance: ``[antennas, tones]``.
        growth: Of that variance from one pilot symbol to the next; 0 while there is no
            correction. ``[antennas]``.
        quiet: Pilot symbols since the fit was last found to be out of date, ``[1]``.
    """

    mean: np.ndarray
    variance: np.ndarray
    growth: np.ndarray
    quiet: np.ndarray

    @classmethod
    def start(cls, antennas: int, tones: int) -> "Correction":
        """None."""
        shape = (antennas, tones)
        return cls(np.zeros(shape, complex), np.zeros(shape), np.zeros(antennas), np.zeros(1))


class FilterState(NamedTuple):
    """All that a filter pass reads and, but for the model, changes."""

    model: Model
    belief: Belief
    oscillator: Oscillator
    noise: Noise
    correction: Correction

    def copy(self) -> "FilterState":
        """One that shares only the model."""
        parts = (type(part)(*(field.copy() for field in part)) for part in self[1:])
        return FilterState(self.model, *parts)  # type: ignore[arg-type]


class Cells(NamedTuple):
    """A pass's inputs, each ``[symbols, antennas, tones]`` in double precision.

    Attributes:
        value: Least-squares estimates at the pilots.
        weight: |pilot|², and 0 where there is none.
        data: What the cells to decide received, and 0 elsewhere; no symbols without decisions.
        log_prior: A decoder's belief in each point, ``[symbols, tones, points]``, or no symbols.
    """

    value: np.ndarray
    weight: np.ndarray
    data: np.ndarray = np.zeros((0, 0, 0), complex)
    log_prior: np.ndarray = np.zeros((0, 0, 0))

    def during(self, begin: int, end: int) -> "Cells":
        """The cells of some symbols."""
        return Cells(*(part[begin:end] for part in self))


class Trace(NamedTuple):
    """What a filter pass found. Every field starts with an axis of symbols.

    Attributes:
        channel: ``[antennas, tones]``, as are the next ten.
        variance: Of ``channel``.
        prediction: The channel before each symbol.
        prediction_variance: Of ``prediction``.
        cell_noise: Each cell's noise variance.
        value: The pilots' least-squares estimates, and the soft decisions.
        weight: Their weights.
        precision: Theirs without the offsets, as the gains took them.
        unfitted: ``channel``, moved off the pilots by as much as it was drawn to their noise.
        burst: Whether a pilot was hit by a burst of noise.
        doubtful: Whether a value is a decision that statistics must not be learned from.
        predicted_gain: The bank's, ``[antennas, padded rank]``, as are the next five.
        predicted_gain_variance: Of ``predicted_gain``.
        gain: The bank's, after each symbol.
        gain_variance: Of ``gain``.
        observation: What each symbol said of each gain; NaN for nothing.
        observation_variance: Its noise variance.
        predicted_offsets: Those in ``prediction``, ``[antennas, 3]``.
        offsets: Those in ``channel``, ``[antennas, 3]``.
        doubt: Their variance, with the timing in radians at the rms tone, ``[antennas, 3]``.
        level: The noise level before each symbol, ``[antennas]``.
        inflation: The share of the gains' power by which they suddenly changed, ``[antennas]``.
        corrected: Whether the channel has a correction, ``[antennas]``.
        log_probability: ``[modes]``.
        inflated: Whether each mode took the ``inflation``, ``[modes]``.
        mixed_from: The mode whose state each mode took after the symbol, or −1; ``[modes]``.
        has_pilots: Whether the symbol was taken in.
        moved: Whether an offset left its course.
        jumped: Whether it did so by a jump.
        turned: Whether the bank corrected the phase's moves.
        louder: Whether the noise level rose sharply.
        joint: Whether the estimate is the joint filter's.
        walk: The prior variance of the common phase's move, or 0 if it made none.
        evidence: The symbol's log-likelihood.
    """

    channel: np.ndarray
    variance: np.ndarray
    prediction: np.ndarray
    prediction_variance: np.ndarray
    cell_noise: np.ndarray
    value: np.ndarray
    weight: np.ndarray
    precision: np.ndarray
    unfitted: np.ndarray
    burst: np.ndarray
    doubtful: np.ndarray
    predicted_gain: np.ndarray
    predicted_gain_variance: np.ndarray
    gain: np.ndarray
    gain_variance: np.ndarray
    observation: np.ndarray
    observation_variance: np.ndarray
    predicted_offsets: np.ndarray
    offsets: np.ndarray
    doubt: np.ndarray
    level: np.ndarray
    inflation: np.ndarray
    corrected: np.ndarray
    log_probability: np.ndarray
    inflated: np.ndarray
    mixed_from: np.ndarray
    has_pilots: np.ndarray
    moved: np.ndarray
    jumped: np.ndarray
    turned: np.ndarray
    louder: np.ndarray
    joint: np.ndarray
    walk: np.ndarray
    evidence: np.ndarray

    @classmethod
    def blank(cls, symbols: int, antennas: int, model: Model) -> "Trace":
        """Room for a pass, which sets all of it."""
        cells = (symbols, antennas, len(model.residue))
        gains, modes = (symbols, antennas, len(model.power)), (symbols, len(model.prior))
        parts: list[tuple[tuple[int, ...], tuple[type, ...]]] = [
            (cells, (complex, float, complex, float, float)),
            (cells, (complex, float, float, complex, bool, bool)),
            (gains, (complex, float) * 3),
            ((symbols, antennas, 3), (float,) * 3),
            ((symbols, antennas), (float, float, bool)),
            (modes, (float, bool, np.int64)),
            ((symbols,), (bool,) * 6 + (float,) * 2),
        ]
        return cls._make([np.empty(shape, kind) for shape, kinds in parts for kind in kinds])

    def during(self, begin: int, end: int | None) -> "Trace":
        """Some of the symbols."""
        return Trace(*(field[begin:end] for field in self))


def offset_factor(offsets: np.ndarray, tones: np.ndarray) -> np.ndarray:
    """What ``offsets`` ``[..., 3]`` multiply the centred ``tones`` by, ``[..., tones]``."""
    gain, phase, timing = (offsets[..., offset, None] for offset in (GAIN, PHASE, TIMING))
    common = np.exp(gain + 1j * phase)
    return common * (np.exp(-2j * np.pi * timing * tones) if timing.any() else np.ones(len(tones)))
