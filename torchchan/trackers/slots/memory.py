"""A stream's recent pilots, and the test of whether a new slot continues them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots import fading
from torchchan.trackers.slots.algebra import batch_prior, eigenmodes, energy, recent, turn
from torchchan.trackers.slots.fading import Clock, ModeGains
from torchchan.trackers.slots.likelihood import projected
from torchchan.trackers.slots.profiles import Profiles
from torchchan.trackers.slots.solve import Basis

# The most pilot symbols in a window, unless one slot has more.
LONGEST = 28
CONTINUED, NEW_PHASE, NEW_TIMING, RESTARTED = range(4)
_PRIOR = torch.tensor([0.45, 0.08, 0.02, 0.45], dtype=torch.float64, device="cpu")
# Earlier calls fill the links from which a prior is learned up to so many.
_POOL = 32
# The evidence is that of so many of the strongest gains.
_GAINS = 20
# What the evidence pays for a centroid, and for each phase and timing that is fitted.
_CENTROID, _JUMP = 4.0, 3.0
# The evidence takes the noise as steady, so it must not have changed by more than this factor.
_STEADY = 3.0
# Noise alone seldom gives a gain more energy.
_EMPTY = 6.0
_RULED_OUT = 1e9


class SlotWindow(NamedTuple):
    """The least-squares estimates of one stream on its latest pilot symbols.

    Attributes:
        values: At the newest slot's phase and timing, ``[links, antennas, symbols, pilot tones]``.
        noise: Their variance, ``[links, symbols]``.
        whitening: Of each symbol's noise along the tones, ``[links, symbols, pilot tones]``.
        phase: The cycles by which each symbol was turned to that phase, ``[links, symbols]``.
        clock: Of the symbols.
        first: The first symbol that belongs to each link's present channel, ``[links]``.
        centroid: The carrier offset or Doppler centroid in cycles per symbol, ``[links]``.
    """

    values: Tensor
    noise: Tensor
    whitening: Tensor
    phase: Tensor
    clock: Clock
    first: Tensor
    centroid: Tensor

    @classmethod
    def of_slot(cls, values: Tensor, profiles: Profiles, clock: Clock) -> "SlotWindow":
        """One slot's ``values``, with the noise of the stream's ``profiles``."""
        noise = profiles.noise[:, None].expand(-1, len(clock.time))
        zeros = torch.zeros_like(noise)
        whitening = noise.new_ones(1, 1) if profiles.whitening is None else profiles.whitening
        whitening = whitening[:, None].expand(values[:, 0].shape)
        return cls(values, noise, whitening, zeros, clock, zeros[:, 0].long(), zeros[:, 0])

    @property
    def used(self) -> Tensor:
        """Which symbols belong to the present channel, ``[links, symbols]``."""
        return torch.arange(len(self.clock.time)) >= self.first[:, None]

    def common_whitening(self) -> Tensor | None:
        """One for all used symbols, ``[links, pilot tones]``; None if the noise is white.

        It is that of their mean noise, but where the newest symbol has more.
        """
        if (self.whitening == 1).all():
            return None
        used = self.used[..., None]
        mean = (used / self.whitening.square()).sum(1) / used.sum(1)
        return mean.rsqrt().minimum(self.whitening[:, -1])

    def since(self, symbol: int) -> "SlotWindow":
        """Without the symbols before that one."""
        kept = slice(symbol, None)
        noise, whitening, phase = (part[:, kept] for part in self[1:4])
        cut = self.values[:, :, kept], noise, whitening, phase, self.clock.of(kept)
        return SlotWindow(*cut, (self.first - symbol).clamp_min(0), self.centroid)

    def then(self, slot: "SlotWindow") -> "SlotWindow":
        """Followed by ``slot``."""
        return SlotWindow(
            torch.cat([self.values, slot.values], 2),
            torch.cat([self.noise, slot.noise], 1),
            torch.cat([self.whitening, slot.whitening], 1),
            torch.cat([self.phase, slot.phase], 1),
            Clock(*map(torch.cat, zip(self.clock, slot.clock, strict=True))),
            self.first,
            self.centroid,
        )

    def rotation(self, time: Tensor) -> Tensor:
        """The centroid's turn at each ``time``, from the newest symbol; ``[links, symbols]``."""
        return turn(self.centroid[:, None] * (time - self.clock.time[-1]))

    def gains(self, modes: Basis, cautious: bool = False) -> ModeGains:
        """The strongest gains of a beam and a delay mode, as the evidence takes them.

        If ``cautious``, antennas count as correlated where the modes are too few to tell.
        """
        noise = (self.noise * self.used).sum(1) / self.used.sum(1)
        values = projected(self.values.detach(), modes.vectors[..., :_GAINS]).mT
        values = values * noise.rsqrt()[:, None, None, None]
        power = modes.power[:, :_GAINS] / noise[:, None]
        # Correlated antennas would count one fade many times, so they are combined into beams.
        newest = values[..., self.clock.slot == self.clock.slot[-1]]
        weighted = (newest * (power.sqrt() / (1 + power))[:, None, :, None]).flatten(2)
        strength, beams = eigenmodes(weighted @ weighted.mH)
        floor = newest.shape[-1] * (power / (1 + power).square()).sum(1, keepdim=True)
        strength = (strength - floor).maximum(floor / 10)
        strength = strength / strength.mean(1, keepdim=True)
        # Independent antennas spread the strengths too, up to the Marchenko-Pastur edge.
        edge = (1 + (values.shape[1] / (power / (1 + power)).sum(1)).sqrt()).square()
        correlated = (strength[:, -1] > edge) | (cautious & (2 * edge > values.shape[1]))
        strength = torch.where(correlated[:, None], strength, 1)
        beams = torch.where(correlated[:, None, None], beams, torch.eye(values.shape[1]))
        power = (strength[..., None] * power[:, None]).flatten(1)
        values = (beams.mH @ values.flatten(2)).view(len(values), -1, values.shape[-1])
        if cautious:
            # An empty beam that was expected to hold a signal would pass for a very steady one.
            power = power * ((energy(values) * self.used[:, None]).amax(2) > _EMPTY)
        power, chosen = power.topk(min(_GAINS, power.shape[1]))
        return ModeGains(values[torch.arange(len(values))[:, None], chosen], power)


class Experience(NamedTuple):
    """The evidence of recent links, from which the priors are learned.

    Attributes:
        fading: For the fading models, ``[links, models]``.
        changes: For continuing, a new phase, a new timing and restarting, ``[links, 4]``.
        directions: The covariance between their antennas, ``[links, antennas, antennas]``.
    """

    fading: Tensor | None = None
    changes: Tensor | None = None
    directions: Tensor | None = None


class Change(NamedTuple):
    """How each link's slot follows on the last; each field is ``[links]``.

    Attributes:
        kind: ``CONTINUED``, ``NEW_PHASE``, ``NEW_TIMING`` or ``RESTARTED``.
        phase: The jump in cycles at tone 0.
        delay: The jump in cycles per tone.
        renewed: The probability that the channel is a new one.
    """

    kind: Tensor
    phase: Tensor
    delay: Tensor
    renewed: Tensor

    @classmethod
    def restart(cls, links: int) -> "Change":
        """For links with no past."""
        zeros = torch.zeros(links, dtype=torch.float64)
        return cls(torch.full((links,), RESTARTED), zeros, zeros.clone(), zeros + 1)


def _turned(gains: ModeGains, rotation: Tensor) -> ModeGains:
    return gains._replace(values=gains.values * rotation[:, None])


def _evidence(
    gains: ModeGains, clock: Clock, first: Tensor, newest: int = 0
) -> tuple[Tensor, Tensor]:
    """``fading.evidence`` of each link's symbols from its ``first`` on."""
    rest = torch.zeros(len(first), len(fading.DOPPLER), dtype=torch.float64)
    pull = rest + 0j
    for start in first.unique().tolist():
        kept = slice(start, None)
        # Small pieces stay in the cache.
        for links in (first == start).nonzero()[:, 0].split(max(4096 // len(clock.time) ** 2, 8)):
            rest[links], found = fading.evidence(gains.of(links, kept), clock.of(kept), newest)
            pull[links] = found.to(pull.dtype)
    # A renewal between slots could hide fading within them, if no slot shows that.
    return rest - _RULED_OUT * (
        _blind(clock) & fading.RENEWED & (clock.slot.diff() > 0).any()
    ), pull


def _blind(clock: Clock) -> Tensor:
    """Whether the newest slot has its pilots at one place only."""
    time = clock.time[clock.slot == clock.slot[-1]]
    return time[-1] - time[0] < 2


def continued(
    past: SlotWindow,
    slot: SlotWindow,
    modes: Basis,
    tones: Tensor,
    span: float,
    experience: Experience,
) -> tuple[SlotWindow, Change, Experience]:
    """Find how each link's ``slot`` follows on its ``past``, and join the two accordingly.

    Args:
        past: The window up to the last slot.
        slot: The new one.
        modes: Of the new slot's profiles.
        tones: Of the pilots.
        span: The range of delays that they tell apart.
        experience: Of the calls so far.
    """
    newest = len(slot.clock.time)
    past = past.since(
        min(max(len(past.clock.time) + newest - LONGEST, 0), len(past.clock.time) - 1)
    )
    known = len(past.clock.time)
    window = past.then(slot)
    clock, first, back = window.clock, window.first, window.rotation(window.clock.time).conj()
    # From pilots at one place, one fade on correlated antennas would prove that a channel goes on.
    cautious = False
    if _blind(clock):
        cautious, experience = _share_directions(slot, experience)
    gains = _turned(window.gains(modes, cautious), back)
    assert experience.fading is not None
    prior = batch_prior(experience.fading, fading.PRIOR)
    # With pilots at one place in the slot, very fast fading would look just like a new channel.
    gap = clock.time[known] - clock.time[known - 1]
    allowed = prior - _RULED_OUT * (_blind(clock) & (fading.DOPPLER * gap > 0.25))

    def followed(gains: ModeGains, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slot's log-likelihood at the old phase and at any, and the likeliest jump."""
        before = _evidence(gains.of(slice(None), slice(known)), past.clock, first)[0]
        rest, pull = _evidence(gains, clock, first, newest)
        rest = rest + allowed - (before + prior).logsumexp(1, keepdim=True)
        any_phase = rest + pull.abs() + torch.special.i0e(pull.abs()).log()
        jump = pull.gather(1, any_phase.argmax(1, keepdim=True))[:, 0].angle() / (2 * math.pi)
        return (rest + pull.real).logsumexp(1), any_phase.logsumexp(1), jump

    same, new_phase, phase = followed(gains, first)
    afresh = _evidence(gains.of(slice(None), slice(known, None)), slot.clock, 0 * first)[0]
    delay, promising = _timing(past, slot, tones, span)
    new_timing, phase_then = torch.full_like(same, -math.inf), torch.zeros_like(same)
    if promising.any():
        ramp = turn(-delay[:, None] * tones)[:, None, None]
        moved = past._replace(values=past.values * ramp).then(slot)
        moved_gains = _turned(moved.gains(modes, cautious), back).of(promising)
        _, found, phase_then[promising] = followed(moved_gains, first[promising])
        new_timing[promising] = found - _JUMP
    evidence = torch.stack([same, new_phase, new_timing, (afresh + prior).logsumexp(1)], 1)
    unsteady = (slot.noise[:, 0] / past.noise[:, -1]).log().abs() > math.log(_STEADY)
    evidence[unsteady, :RESTARTED] = -math.inf
    rows = recent(evidence[~unsteady], experience.changes, _POOL)
    odds = evidence + batch_prior(rows, _PRIOR)
    kind = odds.argmax(1)

    phase = phase * (kind == NEW_PHASE) + phase_then * (kind == NEW_TIMING)
    delay = delay * (kind == NEW_TIMING)
    past = past._replace(
        values=past.values * turn(phase[:, None] - delay[:, None] * tones)[:, None, None],
        phase=past.phase + (phase * (kind == NEW_PHASE))[:, None],
        first=torch.where(kind == RESTARTED, known, past.first),
    )
    window = past.then(slot).since(int(past.first.min()))
    return (
        window,
        Change(kind, phase, delay, odds.softmax(1)[:, RESTARTED]),
        experience._replace(changes=rows),
    )


def _share_directions(slot: SlotWindow, experience: Experience) -> tuple[bool, Experience]:
    """Whether recent links have arrived from much the same directions, or are too few to tell."""
    values, earlier = slot.values.detach().flatten(2), experience.directions
    antennas = values.shape[1]
    covariance = values @ values.mH / energy(values).sum((1, 2)).clamp_min(1e-300)[:, None, None]
    fits = earlier is not None and earlier.shape[1] == antennas
    rows = recent(covariance, earlier if fits else None, _POOL)
    largest = antennas * float(torch.linalg.eigvalsh(rows.mean(0))[-1])
    chance = min((1 + math.sqrt(antennas / len(rows))) ** 2, (1 + antennas) / 2)
    return largest > chance, experience._replace(directions=rows)


def _timing(
    past: SlotWindow, slot: SlotWindow, tones: Tensor, span: float
) -> tuple[Tensor, Tensor]:
    """The delay that best matches the last pilot symbol to the next, and whether it may be real."""
    whitening = past.whitening[:, -1:].minimum(slot.whitening[:, :1])
    last, following = (
        x.detach() * whitening for x in (past.values[:, :, -1], slot.values[:, :, 0])
    )
    products = (following * last.conj()).sum(1)
    offsets = (tones - tones.double().mean()) * 2 * math.pi
    width = float(tones[-1] - tones[0]) + 1
    steps = math.ceil(span * width)
    grid = torch.arange(-steps, steps + 1, dtype=torch.float64) / (4 * width)
    delay = grid[energy(products @ turn(tones[:, None] * grid)).argmax(1)]
    for _ in range(3):
        terms = products * turn(delay[:, None] * tones)
        terms = terms * terms.sum(1, keepdim=True).sgn().conj()
        curvature = (terms.abs() @ offsets.square()).clamp_min(1e-300)
        delay = delay - (terms.imag @ offsets) / curvature
    match = (products * turn(delay[:, None] * tones)).sum(1).abs()
    plain = products.sum(1).abs()
    noise = past.noise[:, -1] + slot.noise[:, 0]
    total = (energy(last) + energy(following)).sum((1, 2))
    # It must stand out from the noise, and from the change that fading has made.
    faded = (total - 2 * match - noise * last[0].numel()).clamp_min(0)
    return delay, 2 * (match - plain) > 3 * noise + 0.3 * faded


def settled(
    window: SlotWindow, modes: Basis, experience: Experience
) -> tuple[SlotWindow, Tensor, Experience]:
    """Choose each link's centroid, and find the probabilities ``[links, models]`` of its fading."""
    gains, clock, first = window.gains(modes), window.clock, window.first
    evidence = _evidence(gains, clock, first)[0]
    centroid, unturned = torch.zeros_like(window.centroid), torch.zeros_like(first).bool()
    prior = batch_prior(recent(evidence, experience.fading, _POOL), fading.PRIOR)
    prior = prior.logaddexp(fading.PRIOR.log()) - math.log(2)
    jumps = ((window.phase.diff() != 0) & window.used[:, :-1]).sum(1)
    score = (evidence + prior).logsumexp(1) - _JUMP * jumps
    # A carrier offset may have been taken for a new phase in each slot, so those are also undone.
    for undo, tried in ((False, window.used.sum(1) > 1), (True, jumps > 3)):
        links = tried.nonzero()[:, 0]
        if not len(links):
            continue
        rival = _turned(gains.of(links), turn(-window.phase[links] * undo))
        rate = fading.centroid(rival, clock, window.used[links])
        rival = _turned(rival, turn(-rate[:, None] * (clock.time - clock.time[-1])))
        found = _evidence(rival, clock, first[links])[0]
        total = (found + prior).logsumexp(1) - _CENTROID - _JUMP * jumps[links] * (not undo)
        won = total > score[links]
        links = links[won]
        score[links], evidence[links], centroid[links] = total[won], found[won], rate[won]
        unturned[links] = undo
    if unturned.any():
        undone = window.phase * unturned[:, None]
        values = window.values * turn(-undone)[:, None, :, None]
        window = window._replace(values=values, phase=window.phase - undone)
    return window._replace(centroid=centroid), *fading_probability(evidence, experience)


def fading_probability(evidence: Tensor, experience: Experience) -> tuple[Tensor, Experience]:
    """Each link's posterior over the fading models, under the prior that all links suggest."""
    # A link whose numbers have overflowed must not spoil the prior of the others, or later calls.
    evidence = torch.where(evidence.isfinite().all(1, keepdim=True), evidence, 0)
    rows = recent(evidence, experience.fading, _POOL)
    return (evidence + batch_prior(rows, fading.PRIOR)).softmax(1), experience._replace(fading=rows)
