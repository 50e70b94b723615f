"""The power delay profile: fitted paths, a diffuse shape, or a blend of the two by evidence."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchchan.statistics.delays.aliases import Range, unwrap
from torchchan.statistics.delays.diffuse import MOST_PILOTS, Diffuse, fit_diffuse
from torchchan.statistics.delays.groups import find_steps
from torchchan.statistics.delays.likelihood import EVIDENCE_ALONE
from torchchan.statistics.delays.paths import MAX_PATHS, Paths
from torchchan.statistics.delays.search import PathFit, fit_paths
from torchchan.statistics.delays.wrong_tones import cut_edges, without_wrong_tones
from torchchan.statistics.ranks import median
from torchchan.statistics.window import Comb, Snapshots, Window

# What a path costs beside the diffuse shapes, in nats, on top of the precision of its delay.
_PATH_PRICE = 2.0
_STEP_PRICE = 6.0
# A slow channel gives few snapshots however long it is watched, and paths fitted to them miss
# whatever has not moved yet. So their lead over the diffuse shapes is divided by up to this.
_MOST_TEMPER = 10.0
_FEW_SNAPSHOTS, _FEW_CELLS = 8, 32


class Profile(NamedTuple):
    """Delays are in cycles per tone.

    Attributes:
        paths: The likeliest reading of the fitted paths.
        spread: How uncertain each delay is, ``[paths]``.
        aliases: All readings, each path's power shared out by their probabilities.
        alias_spread: The ``spread`` of those.
        diffuse: The diffuse profile at the channel's power, if it has a share.
        diffuse_share: Its probability.
        noise: The share of the snapshots' noise that the fit leaves.
        cut: The factor by which a filter has cut each pilot, ``[pilots]``, if it has cut any.
    """

    paths: Paths
    spread: np.ndarray
    aliases: Paths
    alias_spread: np.ndarray
    diffuse: Diffuse | None = None
    diffuse_share: float = 0.0
    noise: float = 1.0
    cut: np.ndarray | None = None


def fit_profile(
    window: Window,
    snapshots: Snapshots,
    earlier: tuple[Window, Snapshots] | None,
    last: Paths,
    delay_range: Range | None,
    diffuse: bool,
    spurs: bool,
) -> Profile:
    """Fit the profile of a window's ``snapshots``, starting from the ``last`` paths.

    Args:
        window: The pilots since the channel last changed.
        snapshots: Theirs.
        earlier: The pilots before that. They still show the delays of the paths that stayed.
        last: In cycles per tone.
        delay_range: The user's, in cycles per tone.
        diffuse: Whether diffuse profiles compete.
        spurs: Whether a tone that is out of line in the snapshots may be interference.
    """
    comb, values, gain = window.comb, snapshots.values, np.sqrt(window.weight)
    if earlier is not None:
        values, gain = _side_by_side(window, snapshots, *earlier)
    start = Paths(last.delay * comb.spacing, last.power / snapshots.dilution)
    allowed = delay_range and (delay_range[0] * comb.spacing, delay_range[1] * comb.spacing)
    origin = allowed[0] if allowed else 0.0
    steps = find_steps(values / gain[:, None], comb.positions)
    fit = fit_paths(values, comb.positions, gain, snapshots.noise, start, comb.period, origin)
    cut = None
    if spurs and not steps:
        fit, mended = without_wrong_tones(values, comb, gain, snapshots.noise, fit, origin)
        values, cut = mended, None if mended is values else cut_edges(values, mended)
    paths, variance, noise = fit
    if not len(paths.delay):
        paths, variance = (
            Paths(np.full(1, origin), np.array([noise / window.weight.sum()])),
            np.ones(1),
        )
    resolution = 1 / (comb.positions.max() + 1)
    spread = np.sqrt(2 * variance).clip(max=0.3 * resolution) / comb.spacing

    shape, share, pilots = None, 0.0, len(gain)
    doubtful = values.shape[1] < _FEW_SNAPSHOTS or len(paths.delay) > pilots / 4
    if diffuse and (doubtful or steps) and 1 < pilots <= MOST_PILOTS:
        sparse = PathFit(paths, variance, noise)
        given = snapshots.noise, allowed, steps, min(1 + window.count / 4, _MOST_TEMPER)
        shape, share = _weigh_diffuse(values, comb, gain, sparse, *given)
        whole = (np.abs(snapshots.values) ** 2).mean() / (np.abs(values) ** 2).mean()
        shape = shape._replace(power=shape.power * snapshots.dilution * (whole if earlier else 1))
        noise = noise ** (1 - share) * shape.noise**share

    power = paths.power * snapshots.dilution
    if earlier is not None and len(power) <= MAX_PATHS:
        # A few symbols cannot show that a path is gone, so its old power fades only slowly.
        power = _powers(paths, window, snapshots)
        power = np.maximum(power, _powers(paths, *earlier) * min(1, (16 / len(window.time)) ** 2))
    delays, probability = unwrap(Paths(paths.delay, power), resolution, allowed)
    ways = 1 if comb.spacing == 1 else len(delays)
    wraps = np.rint(delays[:ways] - delays[0])
    shares = np.stack([probability[:ways] @ (wraps == wrap) for wrap in (0, -1, 1)])
    wrap, path = np.nonzero(shares)
    aliases = Paths(
        (delays[0, path] + np.array([0, -1, 1])[wrap]) / comb.spacing,
        (power * shares / shares.sum(0))[wrap, path],
    )
    paths = Paths(delays[0] / comb.spacing, power)
    shape = shape if share > 1e-4 else None
    return Profile(paths, spread, aliases, spread[path], shape, share, noise / snapshots.noise, cut)


def _side_by_side(
    window: Window, snapshots: Snapshots, earlier: Window, before: Snapshots
) -> tuple[np.ndarray, np.ndarray]:
    """Two windows' snapshots ``[pilots, all]`` under one gain ``[pilots]``, and that gain.

    Interference and decisions weigh the tones of each in another way. Under the other's gain, a
    snapshot would seem to have a path at every delay. Each tone gets the lesser one.
    """
    gain, other = np.sqrt(window.weight), np.sqrt(earlier.weight)
    other = other * median(gain / other)
    common, scale = np.minimum(gain, other), math.sqrt(snapshots.noise / before.noise)
    parts = snapshots.values.T * (common / gain), before.values.T * (scale * common / other)
    return np.concatenate(parts).T, common


def _powers(paths: Paths, window: Window, snapshots: Snapshots) -> np.ndarray:
    """The paths' powers in one symbol of a window, by MacKay's fixed-point iteration."""
    ramps = paths.ramps(window.comb.positions) * np.sqrt(window.weight / snapshots.noise)[:, None]
    gram, matched = ramps.conj().T @ ramps, ramps.conj().T @ snapshots.values
    power, least = paths.power, 0.03 / gram.diagonal().real
    for _ in range(5):
        posterior = np.linalg.inv(gram + np.diag(1 / power))
        energy = (np.abs(posterior @ matched) ** 2).mean(1) / snapshots.noise
        power = np.maximum(energy / (1 - posterior.diagonal().real / power).clip(1e-6), least)
    return power * snapshots.dilution


def _weigh_diffuse(
    values: np.ndarray,
    comb: Comb,
    gain: np.ndarray,
    sparse: PathFit,
    most_noise: float,
    allowed: Range | None,
    steps: tuple[int, ...],
    temper: float,
) -> tuple[Diffuse, float]:
    """The diffuse posterior, and its probability beside the ``sparse`` fit."""
    paths, variance, noise = sparse
    covariance, count = paths.covariance(comb.positions, gain), values.shape[1]
    # The shapes are decomposed for equal weights, so the paths fill in on the noisier tones.
    usual = median(gain)
    scale = usual / gain[:, None]
    # Rounding in the covariance must not outweigh the noise.
    rounding = 1e-11 * covariance.diagonal().real * np.maximum(scale[:, 0], 1) ** 2
    white_noise = np.diag(noise + rounding)
    if np.abs(scale - 1).max() > 1e-5:
        fitted = covariance @ np.linalg.solve(covariance + white_noise, values)
        values = fitted * scale + (values - fitted) * np.minimum(scale, 1)
        covariance = covariance * scale * scale.T
    factor = np.linalg.cholesky(covariance + white_noise)
    white = linalg.solve_triangular(factor, values, lower=True, check_finite=False)
    evidence = -np.vdot(white, white).real - 2 * count * np.log(factor.diagonal().real).sum()
    precision = 1 / (2 * np.pi * variance[variance > 0] * (comb.positions.max() + 1) ** 2)
    evidence -= (_PATH_PRICE + 0.5 * np.log1p(precision)).sum() + 0.5 * (variance == 0).sum()

    allowed = allowed and (allowed[0] / comb.period, allowed[1] / comb.period)
    # Paths that are ghosts have taken the noise's highest peaks, which the shapes get back.
    most_noise = max(most_noise, noise * (1 + EVIDENCE_ALONE * len(paths.delay) / values.size))
    noises = [noise, most_noise] if most_noise > 1.25 * noise else [noise]
    # So few cells may all hold signal, and then the noise is less than any of them shows.
    noises += [noise / 4, noise / 16] * (values.size <= _FEW_CELLS)
    fits = [fit_diffuse(values, comb, level, allowed, ()) for level in noises]
    if steps:
        shape, rival = fit_diffuse(values, comb, noise, allowed, steps)
        fits.append((shape, rival - _STEP_PRICE * len(steps)))
    shape, rival = max(fits, key=lambda fit: fit[1])
    # Nearly as many paths as pilots can fit any snapshots, and say nothing about other tones.
    saturated = len(gain) >= 12 and len(paths.delay) > 0.75 * len(gain)
    saturated &= comb.spacing > 1 or comb.period < 1
    lead = min(evidence - rival, (evidence - rival) / temper)
    share = 1.0 if saturated else 1 / (1 + math.exp(min(lead, 50)))
    return shape._replace(power=shape.power / usual**2), share
