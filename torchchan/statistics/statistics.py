"""Learns a channel's noise, power delay profile and Doppler centroid from recent pilots."""

from typing import NamedTuple

import numpy as np

from torchchan.statistics.delays.paths import Paths
from torchchan.statistics.delays.profile import Profile, fit_profile
from torchchan.statistics.doppler import by_path
from torchchan.statistics.eigenmodes import Expansion, eigenmodes
from torchchan.statistics.given import LEAST_NOISE, Given
from torchchan.statistics.periodogram import spectrum_centre
from torchchan.statistics.response import between_pilots
from torchchan.statistics.window import Comb, PilotRows, Window

# Until there are this many symbols, the estimate is too poor to stand in for staggered pilots.
_YOUNG = 8
# The eigendecomposition of a diffuse profile grows with the cube of the tones that have pilots.
_MOST_DIFFUSE_TONES = 400


class Known(NamedTuple):
    """What earlier fits found: paths, and the span of delays that their pilots could tell apart.

    Both are in cycles per tone. The span is 0 before the first fit.
    """

    paths: Paths
    reach: float


class Rivals(NamedTuple):
    """Whether to try diffuse profiles, spurs on single tones, and a spectrum for each path."""

    diffuse: bool
    spurs: bool
    path_doppler: bool


class Statistics(NamedTuple):
    """Attributes:
    expansion: The eigenmodes.
    by_path: Its rival with a Doppler spectrum for each path, if there is one.
    noise: The noise variance at weight 1.
    known: Where the next fit starts.
    response: The part of the receiver's response that the expansions leave out, ``[tones]``.
    """

    expansion: Expansion
    by_path: Expansion | None
    noise: float
    known: Known
    response: np.ndarray


def choose(
    pilots: PilotRows, tones: np.ndarray, known: Known, one_pattern: bool = False
) -> tuple[np.ndarray, Comb] | None:
    """The symbols and tones to learn from, or None if they would only spoil what is ``known``.

    With ``one_pattern``, no estimate stands in for a staggered pilot.
    """
    sent = np.asarray((pilots.weight > 0).any(1))
    counts, steady, everything = sent.sum(1), np.asarray(sent.all(0)), np.arange(len(sent))
    if np.count_nonzero(counts > steady.sum()) < 0.3 * len(sent) or counts[-1] < 0.3 * counts.max():
        # Most symbols have the same pilots. Any others, such as a preamble, are used by themselves
        # for as long as those are too few for the paths, or would take some for aliases.
        comb = Comb.of(tones, steady * 1.0) if steady.any() else None
        if comb is not None and _carries(comb, len(sent) * steady.sum() / counts.max(), known):
            return everything, comb
        rich = np.flatnonzero(counts > 0.5 * counts.max())
        comb = Comb.of(tones, sent[rich].mean(0))
        return (rich, comb) if _carries(comb, np.inf, known) else None
    if len(sent) < _YOUNG or one_pattern:
        pattern = sent[counts.argmax()]
        comb, rows = Comb.of(tones, pattern * 1.0), np.flatnonzero(sent[:, pattern].all(1))
        if comb.spacing > 1 or comb.period < 1:
            return rows, comb
    return everything, Comb.of(tones, sent.mean(0) * sent[-max(len(sent) // 2, 4) :].any(0))


def _carries(comb: Comb, evidence: float, known: Known) -> bool:
    """Whether a comb, with as much ``evidence`` as so many of the fullest symbols, can go on."""
    reach, (delay, power) = comb.period / comb.spacing, known.paths
    if known.reach <= 1.5 * reach:
        return True
    beyond = power[(delay < -0.5 * reach) | (delay > 0.95 * reach)].sum()
    enough = len(comb.columns) >= max((1.5 if evidence >= 4 else 2) * len(delay), 6)
    enough &= evidence >= 2
    return enough and beyond <= 0.05 * power.sum()


def learn(
    window: Window,
    earlier: Window | None,
    tones: np.ndarray,
    weight: np.ndarray,
    known: Known,
    given: Given,
    rivals: Rivals,
) -> Statistics:
    """Fit the statistics of one channel.

    Args:
        window: The pilots since the channel last changed.
        earlier: Those before that, on the same comb.
        tones: Rising integer indices, counted from the middle of the band, ``[tones]``.
        weight: The pilots' weights that the eigenmodes are to be orthonormal under, ``[tones]``.
        known: From the last fit.
        given: What the user knows, with the noise in the unit of the pilots' weights.
        rivals: What competes with the paths and their one Doppler spectrum.
    """
    comb, least = window.comb, LEAST_NOISE * window.power()
    noise = max(window.noise() if given.noise_variance is None else given.noise_variance, least)
    tones = tones - round(tones[comb.columns].sum() / len(comb.columns))
    rival = None
    if given.delays is None:
        before = None
        if earlier is not None:
            floor = max(earlier.noise(), LEAST_NOISE * earlier.power())
            before = earlier, earlier.snapshots(floor)[0]
            # In a few symbols the signal may fill every bin. The weights follow any real rise.
            noise = min(noise, 2 * floor) if given.noise_variance is None else noise
        snapshots, lines = window.snapshots(noise)
        diffuse = rivals.diffuse and int(np.count_nonzero(weight)) <= _MOST_DIFFUSE_TONES
        options = given.delay_range, diffuse, rivals.spurs
        profile = fit_profile(window, snapshots, before, known.paths, *options)
        if given.noise_variance is None:
            noise = max(
                lines if lines > noise else min(noise, snapshots.noise * profile.noise), least
            )
        known = Known(profile.paths, comb.period / comb.spacing)
        # The least that a path must have for the window to show it.
        faint = snapshots.noise * profile.noise / (window.count * window.weight.sum())
        if len(comb.columns) == 1:
            expansion = _flat(profile.paths, tones, weight)
        else:
            expansion = eigenmodes(profile, tones, comb, weight, 0.8 * faint)
        expansion = expansion._replace(residue=expansion.residue + 3 * faint)
        if rivals.path_doppler and given.doppler is None and profile.diffuse_share < 0.5:
            rival = by_path(window, profile, tones, weight, noise)
            rival = rival and rival._replace(residue=rival.residue + 3 * faint)
    else:
        equal = np.full(
            len(given.delays), window.power() / window.weight.mean() / len(given.delays)
        )
        paths = Paths(given.delays, equal if given.powers is None else given.powers)
        profile = Profile(paths, 0 * equal, paths, 0 * equal)
        expansion = eigenmodes(profile, tones, comb, weight, 1e-5 * noise / window.weight.sum())

    response = np.ones(len(tones), complex)
    if profile.cut is not None:
        response = between_pilots(profile.cut, comb.columns, len(tones))
    return Statistics(expansion, rival, noise, known, response)


def doppler_centroid(
    window: Window, basis: np.ndarray, power: np.ndarray, noise: float, centroid: float
) -> float:
    """The centre of the Doppler spectrum, in radians per pilot symbol.

    Args:
        window: The pilots.
        basis: The eigenmodes, ``[tones, rank]``.
        power: Theirs, ``[rank]``.
        noise: The window's noise variance at weight 1.
        centroid: What has been taken off the pilots. It stands unless they show another.
    """
    if window.symbols < 16:
        return centroid
    strong = basis[window.comb.columns][:, power >= 0.01 * power.max()]
    strong = strong / np.sqrt(window.weight @ np.abs(strong) ** 2 + 1e-300)
    gains = window.project(strong.conj() * window.weight[:, None]).reshape(len(window.time), -1)
    turn = np.exp(1j * centroid * np.arange(len(gains)))[:, None]
    return spectrum_centre(gains * turn, noise, centroid)


def _flat(paths: Paths, tones: np.ndarray, weight: np.ndarray) -> Expansion:
    """One tone shows no delays. The others are taken to be like it, and less so with distance."""
    power, distance = paths.power.sum(), np.abs(tones) / max(np.ptp(tones), 1)
    basis = np.full((len(tones), 1), weight.sum() ** -0.5 + 0j)
    residue = 0.9 * power * (1 - np.exp(-4 * distance))
    return Expansion(basis, np.array([power * weight.sum()]), residue, np.zeros(1))
