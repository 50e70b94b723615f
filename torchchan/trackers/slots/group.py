"""Estimates one slot of the streams that share a pattern's cells."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots import fading, memory, profiles, solve, spatial
from torchchan.trackers.slots.departures import interference, outliers, response
from torchchan.trackers.slots.fading import Clock
from torchchan.trackers.slots.likelihood import CellSnapshots, shaping, step
from torchchan.trackers.slots.memory import Change, Experience, SlotWindow
from torchchan.trackers.slots.patterns import PilotGroup
from torchchan.trackers.slots.profiles import Candidates, Profiles
from torchchan.trackers.slots.separation import JointFit, Leakage, snapshots
from torchchan.trackers.slots.solve import TimeModes


class Remembered(NamedTuple):
    """What is kept of a pattern's streams from slot to slot.

    Attributes:
        windows: Each stream's.
        experiences: Each stream's.
        pool: The recent links from which a common profile is learned.
        candidates: The fixed profiles on the pool's cells.
    """

    windows: Sequence[SlotWindow | None]
    experiences: list[Experience]
    pool: CellSnapshots | None = None
    candidates: Candidates | None = None


class Hints(NamedTuple):
    """What the data cells have shown, and a pair of neighbouring pilot symbols cannot.

    Attributes:
        centroid: In cycles per symbol, ``[links, streams]``.
        fading: The log-likelihood of each fading model, ``[links, models]``.
    """

    centroid: Tensor | None = None
    fading: Tensor | None = None


class StreamEstimate(NamedTuple):
    """One stream in one slot.

    Attributes:
        channel: ``[links, antennas, symbols, served tones]``.
        variance: Its expected squared error, ``[links, antennas or 1, symbols, served tones]``.
        leakage: The part of it that other streams or missing cells cause, likewise.
        change: How the slot follows on the last.
        centroid: Under which it was told from other streams, in cycles per symbol, ``[links]``.
        grouping: Its precoding groups, as a row of ``GROUPINGS``, ``[links]``.
    """

    channel: Tensor
    variance: Tensor
    leakage: Tensor
    change: Change
    centroid: Tensor
    grouping: Tensor


def estimate(
    pattern: PilotGroup,
    cells: Tensor,
    given: Tensor,
    clock: Clock,
    kept: Remembered | None,
    array: tuple[int, int] | None,
    hints: Hints,
) -> tuple[list[StreamEstimate], Tensor, Remembered]:
    """Estimate each stream of ``pattern``, and the noise variance ``[links]``.

    Args:
        pattern: The pilots.
        cells: What they received, ``[links, antennas, pilot symbols, pilot tones]``. The estimates
            have their precision.
        given: The expected noise variance, or 0, ``[links]``.
        clock: Of all symbols of the slot.
        kept: From the last slot with this pattern's key.
        array: The rows and columns of the antennas, if known.
        hints: From a first pass through this slot.
    """
    streams, dtype = len(pattern.streams), cells.dtype
    cells = cells.to(torch.complex128)
    kept = kept or Remembered([None] * streams, [Experience()] * streams)
    found, alike, probability, kept = statistics(pattern, cells.detach(), given, clock, kept)
    if pattern.regular:
        separated = (cells / pattern.pilots[0])[None]
        leakages, assumed = [Leakage.none()], given.new_zeros(len(cells), 1)
    else:
        joint = _joint_fit(pattern, cells.detach(), found, probability, clock, kept, hints.centroid)
        separated, assumed = joint.separated(cells), joint.centroid.expand(len(cells), streams)
        leakages = [joint.slot_leakage(stream, clock) for stream in range(streams)]
    estimates, windows, experiences = [], [], []
    for stream, values in enumerate(separated):
        own = found.stream(stream, pattern.weight[stream])
        slot = SlotWindow.of_slot(values, own, clock.amid(pattern.occasions))
        past, experience = kept.windows[stream], kept.experiences[stream]
        modes, change = _basis(pattern, own, values), Change.restart(len(cells))
        if past is not None and past.values.shape[:2] == values.shape[:2]:
            slot, change, experience = memory.continued(
                past, slot, modes, pattern.tones, pattern.span, experience
            )
            if (whitening := slot.common_whitening()) is not None:
                own = own._replace(whitening=whitening)
                modes = _basis(pattern, own, values)
        window, in_time, experience = memory.settled(slot, modes, experience)
        if hints.fading is not None:
            in_time = (in_time.clamp_min(1e-300).log() + hints.fading).softmax(1)
        observed = _observed(window, in_time, clock)
        if pattern.regular:
            own, observed = _refined(pattern, observed, own, alike)
            modes = _basis(pattern, own, values)
        space = spatial.learned(observed, modes, own, pattern.tones, array)
        channel, variance = spatial.solved(
            observed, modes, space, window.rotation(clock.time), dtype
        )
        leakage = leakages[stream].given(variance.mean(1))[:, None].to(variance.dtype)
        added = outliers.added_variance(observed, modes, own.whitening)[:, None].to(variance.dtype)
        variance = variance + (leakage + added)
        chosen = assumed[:, stream], own.grouping[own.row]
        estimates.append(StreamEstimate(channel, variance, leakage, change, *chosen))
        windows.append(window._replace(values=window.values.detach()))
        experiences.append(experience)
    return estimates, found.noise, kept._replace(windows=windows, experiences=experiences)


def statistics(
    pattern: PilotGroup,
    cells: Tensor,
    given: Tensor,
    clock: Clock,
    kept: Remembered,
    shaped: bool = True,
) -> tuple[Profiles, Tensor, Tensor, Remembered]:
    """What one slot's raw cells show. Unless ``shaped``, the profiles must hold any response too.

    Returns:
        The profiles; which links share theirs; the probabilities of each stream's fading models,
        ``[links, streams, models]``; and ``kept`` with the new pool.
    """
    symbols, occasions = clock.of(pattern.symbols), clock.amid(pattern.occasions)
    # The fading is not known yet. This mean over the bank rules none out.
    vague = fading.covariance(fading.VAGUE[None], symbols, symbols)
    data, candidates, pool = snapshots(pattern, cells, given, vague), kept.candidates, kept.pool
    if candidates is None or not candidates.fit(data):
        candidates, pool = Candidates(data, pattern.delays, pattern.span), None
    kept, fixed = kept._replace(candidates=candidates), candidates.best(data)
    shapes = response.find(pattern, fixed, pool) if shaped else None
    raw = _under(fixed.found._replace(response=shapes), data)
    if shapes is not None:
        candidates = Candidates(raw, pattern.delays, pattern.span)
        fixed = candidates.best(raw)
    if disturbed := interference.find(raw, candidates, fixed.evidence):
        fixed = candidates.best(disturbed.cleaned(raw))
    found, alike, pool = profiles.pooled(*fixed, pool)
    found = disturbed.applied(found) if disturbed else found
    found = found._replace(response=shapes)
    probability = fading.VAGUE.expand(len(cells), len(pattern.streams), -1)
    if not pattern.regular:
        columns = []
        separated = JointFit(pattern, found, probability, clock).separated(cells)
        for stream, values in enumerate(separated):
            own = found.stream(stream, pattern.weight[stream])
            own = own if pattern.scrambling is not None else _rescaled(pattern, own, values)
            slot = SlotWindow.of_slot(values, own, occasions)
            modes = _basis(pattern, own, values)
            evidence = fading.evidence(slot.gains(modes), occasions)[0]
            columns.append(memory.fading_probability(evidence, kept.experiences[stream])[0])
        probability = torch.stack(columns, 1)
        in_time = fading.covariance(probability.mean(1), symbols, symbols)
        if pattern.scrambling is None:
            # The snapshots' powers could not be fitted, so all so far rests on the vague fading.
            data, alike = snapshots(pattern, cells, given, in_time), torch.zeros_like(alike)
        elif len(pattern.symbols) <= 2:
            # Two symbols have the same snapshots under any fading.
            data = data._replace(power=fixed[0].power)
        else:
            # The powers are fitted, since no model of fading allows for a jump of phase.
            data = snapshots(pattern, cells, given, in_time)
            data = data._replace(power=candidates.best(data)[0].power)
        found = profiles.refined(_under(found, data), found, alike)
    return found, alike, probability, kept._replace(pool=pool)


def _under(found: Profiles, data: CellSnapshots) -> CellSnapshots:
    """``data`` with the response and the uneven noise that were ``found``."""
    coupling = data.coupling * shaping(found.response, data.tones, data.tones)
    return interference.whitened(data._replace(coupling=coupling), found.whitening)


def _rescaled(pattern: PilotGroup, own: Profiles, values: Tensor) -> Profiles:
    """With the power that each occasion shows by itself, which does not depend on the fading.

    Under too slow a model, the raw cells' fast changes pass for a stronger channel.
    """
    power, coupling = own.noise.new_ones(len(values), values.shape[2]), values.new_ones(1, 1, 1)
    data = CellSnapshots(values, power, own.noise, coupling, pattern.tones)
    fit = step(*own.each(), _under(own, data), None).levels
    return own._replace(scale=own.scale * fit.scale[:, 0])


def _joint_fit(
    pattern: PilotGroup,
    cells: Tensor,
    found: Profiles,
    probability: Tensor,
    clock: Clock,
    kept: Remembered,
    centroid: Tensor | None,
) -> JointFit:
    """Around each stream's centroid, if that matters to telling the streams apart."""
    joint = JointFit(pattern, found, probability, clock, centroid)
    if pattern.scrambling is not None or centroid is not None:
        return joint
    centroids, probabilities = [], []
    for stream, values in enumerate(joint.separated(cells)):
        own, past = found.stream(stream, pattern.weight[stream]), kept.windows[stream]
        slot = SlotWindow.of_slot(values, own, joint.occasions)
        slot, around, _ = memory.settled(
            slot, _basis(pattern, own, values), kept.experiences[stream]
        )
        # One occasion cannot show a centroid, but the slots before it may have.
        if len(pattern.occasions) == 1 and past is not None and len(past.values) == len(values):
            slot = past
        centroids.append(slot.centroid)
        probabilities.append(around)
    centroid = torch.stack(centroids, 1)
    if not centroid.any():
        return joint
    return JointFit(pattern, found, torch.stack(probabilities, 1), clock, centroid)


def _basis(pattern: PilotGroup, own: Profiles, values: Tensor) -> solve.Basis:
    return solve.basis(own, pattern.tones, pattern.served_tones, values.shape[1] * memory.LONGEST)


def _observed(window: SlotWindow, probability: Tensor, clock: Clock) -> TimeModes:
    power, weights = fading.time_modes(
        probability, window.clock, window.noise.rsqrt() * window.used
    )
    turned = weights * window.rotation(window.clock.time).conj()[..., None]
    cross = fading.covariance(probability, clock, window.clock) @ weights
    return TimeModes(turned.mT[:, None] @ window.values, power, cross)


def _refined(
    pattern: PilotGroup, observed: TimeModes, parent: Profiles, alike: Tensor
) -> tuple[Profiles, TimeModes]:
    """The links' own profiles, from their whole windows; and those in units of the new noise."""
    ones, coupling = torch.ones_like(parent.noise), torch.ones(1, 1, 1, dtype=torch.complex128)
    data = CellSnapshots(observed.values.detach(), observed.power, ones, coupling, pattern.tones)
    found = profiles.refined(_under(parent, data), parent._replace(noise=ones), alike)
    return found._replace(noise=found.noise * parent.noise), observed.under(found.noise)
