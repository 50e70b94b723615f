"""Tracks one channel: filter passes under a fixed model, and refits in between."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchchan.statistics.arrival import EARLIER, arrivals
from torchchan.statistics.delays.paths import MAX_PATHS, NO_PATHS
from torchchan.statistics.given import Given
from torchchan.statistics.statistics import Known
from torchchan.trackers.imm.cores import one_thread
from torchchan.trackers.imm.fitting import Refit, fit
from torchchan.trackers.imm.gradients import Gains, Shadow
from torchchan.trackers.imm.history import (
    REFIT_PERIOD,
    REPLAY_SPAN,
    WINDOW,
    History,
    Record,
    Schedule,
)
from torchchan.trackers.imm.kernels.runner import PassRunner
from torchchan.trackers.imm.model import Rebase, carried, initial_filter, no_model
from torchchan.trackers.imm.offsets import Aim, wild
from torchchan.trackers.imm.replay import best_replay, state_before, steadied
from torchchan.trackers.imm.state import (
    PHASE,
    TIMING,
    Cells,
    FilterState,
    Model,
    Noise,
    Settings,
    Trace,
)

# Up to this many pilot symbols, each refit runs the filter again from the start.
_YOUNG = 16
# So many pilot symbols come before any can count as a dropout.
_FIRST = 4
# Noise alone can pass for gains whose SNRs, summed over the symbols, come to this.
_NOISE_POWER = 200.0
# A channel is faint below this SNR on a tone.
_FAINT = 1.0
# A question that a replay has settled rests for so many refits.
_REST = 3
# The work space of a pass over at most so many cells is kept for the next one.
_SHORT_PASS = 4096


class Pass(NamedTuple):
    """One filter pass over the symbols from ``time`` on.

    Attributes:
        model: The one in use.
        time: Of its first symbol.
        trace: What the kernel found.
        rates: The oscillator's, ``[3]``.
        gains: The same pass in PyTorch, if gradients are wanted.
    """

    model: Model
    time: int
    trace: Trace
    rates: np.ndarray
    gains: Gains | None


@dataclass
class Stream:
    """All that the tracker knows about one channel. It changes in place.

    Attributes:
        state: The filter's.
        record: What the next fit learns from.
        known: What the last fit found.
        aim: Where it expected the paths.
        schedule: When the next fit is.
        time: Symbols so far.
        settings: The call's.
        given: What the user knows.
        shadow: The bank's belief in PyTorch, if gradients are wanted.
        runner: That of the last pass, if it may serve again.
        arrived: The time before which all was forgotten, when a signal arrived. It is not stored.
    """

    state: FilterState
    record: Record
    known: Known
    aim: Aim
    schedule: Schedule
    time: int
    settings: Settings
    given: Given
    shadow: Shadow | None = None
    runner: PassRunner | None = None
    arrived: int = 0

    @classmethod
    def start(cls, antennas: int, dtype: np.dtype, settings: Settings, given: Given) -> "Stream":
        """Before any symbol. The history is kept in the complex ``dtype``."""
        tones = len(settings.tones)
        model = no_model(tones, given.doppler)
        state = initial_filter(model, np.ones(antennas), settings, given)
        nothing = Known(NO_PATHS, 0.0)
        record = Record.of(History.empty(antennas, tones, dtype))
        return cls(state, record, nothing, Aim(), Schedule(), 0, settings, given)

    @property
    def history(self) -> History:
        """The whole ``record``."""
        return self.record.whole()

    @history.setter
    def history(self, history: History) -> None:
        self.record = Record.of(history)

    def __getstate__(self) -> dict[str, object]:
        """A runner stays in its own process."""
        return {**vars(self), "runner": None}

    def fork(self) -> "Stream":
        """A stream that goes its own way from here."""
        return replace(self, state=self.state.copy(), shadow=self.shadow and replace(self.shadow))

    def run(self, cells: Cells) -> Iterator[Pass]:
        """Take in ``cells``. A replay's pass goes back, and only its last estimate is new.

        Each pass may overwrite the trace of the one before.
        """
        begin, end = 0, len(cells.value)
        while begin < end:
            ahead = cells.during(begin, end) if begin else cells
            done, outdated = self.filter(self._next_pass(ahead), self.schedule.due)
            yield done
            begin += len(done.trace.has_pilots)
            self.record = self.record.then(done.trace, done.time)
            self.schedule = self.schedule.after(int(np.count_nonzero(done.trace.has_pilots)))
            # One change is learned before the next one counts.
            ready = not self.schedule.onset or self.schedule.age > 2 * REFIT_PERIOD
            louder = ready and self.settings.on.persistence and done.trace.louder[-1]
            if louder and (onset := self.history.misfit_since()):
                self.state.noise.level[:] = done.trace.level[-1]
                self.schedule = self.schedule.changed(onset)
            elif ready and outdated:
                self.schedule = self.schedule.changed(self.time - 1)
            elif self.schedule.due == 0 and (replayed := self._refit()):
                yield replayed

    def _next_pass(self, cells: Cells) -> Cells:
        """Those of ``cells`` up to the next fit. The first symbol with pilots is fitted here."""
        if (arrival := self._arrival(cells)) == 0:
            self._forget()
        elif arrival is not None:
            cells = cells.during(0, arrival)
        if not len(self.state.model.basis):
            silent = int(np.append(cells.weight.any((1, 2)), True).argmax())
            if silent:
                return Cells(cells.value[:silent], cells.weight[:silent])
            self._first_fit(cells.during(0, 1))
        if len(cells.value) <= (due := self.schedule.due):
            return cells
        useful = np.asarray(cells.weight.any((1, 2)))
        (times,) = (useful | cells.data.any((1, 2)) if len(cells.data) else useful).nonzero()
        return cells.during(0, int(times[due - 1]) + 1) if len(times) >= due else cells

    def _arrival(self, cells: Cells) -> int | None:
        """Where in ``cells`` a signal arrives, if the channel so far has been faint or none."""
        model = self.state.model
        snr = sum(model.power[: len(model.basis)].tolist())
        symbols = min(self.record.symbols + self.schedule.due, WINDOW)
        faint_channel = snr * symbols * len(self.state.noise.level) > _NOISE_POWER
        if not snr > 0 or (faint_channel and snr > _FAINT * np.count_nonzero(model.weight)):
            return None
        rows = self.record.latest(EARLIER)
        value, weight = (np.concatenate(pair) for pair in zip(rows[:2], cells[:2], strict=True))
        found = arrivals(value, weight, faint_channel) - len(rows.time)
        return min(found[found >= 0].tolist(), default=None)

    def _forget(self) -> None:
        """Go on as if there had been no pilots yet."""
        options = self.record.earlier.value.dtype, self.settings, self.given
        new = Stream.start(len(self.state.noise.level), *options)
        self.state, self.record, self.known = new.state, new.record, new.known
        self.aim, self.schedule, self.arrived = new.aim, new.schedule, self.time

    def _settings_after(self, taken: int) -> Settings:
        """The first pilot symbols say too little of the Doppler to tell a dropout from a fade."""
        if taken >= _FIRST:
            return self.settings
        return self.settings._replace(on=self.settings.on._replace(dropouts=False))

    def filter(self, cells: Cells, due: int = 0) -> tuple[Pass, bool]:
        """One pass, which ``due`` may end early, and whether the fit is out of date."""
        runner, settings = self.runner, self._settings_after(self.record.symbols)
        if runner is None or runner.state is not self.state or runner.settings is not settings:
            runner = PassRunner(self.state, settings)
        # A backward pass still needs the traces.
        self.runner = runner if cells.value.size <= _SHORT_PASS and not self.shadow else None
        trace, outdated = runner.run(cells, due)
        done = self._passed(self.time, trace)
        self.time += len(trace.has_pilots)
        return done, outdated

    def _passed(self, time: int, trace: Trace) -> Pass:
        model, rates = self.state.model, self.state.oscillator.rates
        gains = self.shadow.follow(self.state, time, trace, self.settings) if self.shadow else None
        return Pass(model, time, trace, rates, gains)

    def rewound(self, time: int) -> "Stream":
        """The stream at an earlier ``time``, had it always had its latest model."""
        history, (model, _, oscillator, noise, _) = self.history, self.state
        row = min(int(np.searchsorted(history.time, time - REPLAY_SPAN)), len(history.time) - 1)
        begin = min(int(history.time[row]), time)
        state = initial_filter(model, noise.level, self.settings, self.given)
        state = state_before(history, row, begin, state, oscillator.rates, oscillator.walking)
        stream = replace(self, state=state, time=begin)
        stream.shadow = self.shadow and self.shadow.restarted(state.belief)
        if begin < time:
            stream.filter(history.cells(begin, time)[0])
        return stream

    @one_thread()
    def _first_fit(self, cells: Cells) -> None:
        """Refit the first symbol with pilots, before it is filtered."""
        flags, offsets = np.zeros(cells.value.shape, bool), self.state.oscillator.offsets[None]
        row = History(
            cells.value, cells.weight, 0 * cells.value, flags, flags, offsets, np.zeros(1, int)
        )
        found = fit(self.state, row, self.known, 0.0, self.schedule, self.settings, self.given)
        assert found is not None
        self.state = initial_filter(found.models[0], found.levels[1], self.settings, self.given)
        self.shadow = self.shadow and self.shadow.restarted(self.state.belief)
        self._keep(found.known)
        self.schedule = Schedule(due=2, age=2)

    def _keep(self, known: Known) -> None:
        """A profile with too many paths to refine is not kept."""
        self.known = known if len(known.paths.delay) <= MAX_PATHS else Known(NO_PATHS, known.reach)

    @one_thread()
    def _refit(self) -> Pass | None:
        """Estimate the statistics anew, and carry the belief over or replay the history."""
        old, schedule, history = self.state, self.schedule, self.history
        rate, options = old.oscillator.rates[TIMING], (self.settings, self.given)
        changed = schedule.onset > self.aim.time
        self.aim = self.aim.updated(history, rate, self.known, self.settings, changed)
        found = fit(old, history, self.known, self.aim.shift(self.known), schedule, *options)
        calm = found is None or not (found.unlike or found.coupled[0] or len(found.models) > 1)
        self.schedule = schedule.refitted(calm)
        if found is None:
            return None
        self._keep(found.known)
        self.history, model = found.history, found.models[0]
        young = len(self.history.time) <= _YOUNG and self.given.delays is None
        restless = old.oscillator.restless()
        try_walks = self.settings.on.walk and not schedule.walk_rest and (young or restless.any())
        try_walks = try_walks and len(self.history.time) > 2
        joint_fits = old.model.joint_mode >= 0 and old.belief.joint_lead[0] > 0
        unlike = found.unlike or len(found.models) > 1 or old.model.by_path
        if found.kept:
            oscillator = old.oscillator._replace(rates=found.rates)
            self.state = old._replace(model=model, oscillator=oscillator)
        elif young or try_walks or unlike or (found.coupled[0] and not joint_fits):
            done = self._replay(found, bool(try_walks))
            timing = float(self.state.oscillator.offsets[:, TIMING].mean())
            if self.aim.outdated(timing, self.known) and not self.settings.align:
                self.schedule = self.schedule._replace(due=1, age=schedule.age + 1)
            return done
        else:
            model = model._replace(joint_mode=old.model.joint_mode if found.coupled[0] else -1)
            change = Rebase.between(old.model, model)
            belief = carried(old.belief, change, model, len(old.model.basis))
            oscillator = old.oscillator._replace(rates=found.rates)
            self.state = old._replace(model=model, belief=belief, oscillator=oscillator)
            self.shadow = self.shadow and self.shadow.rebased(change)
            self.state = self.state._replace(noise=Noise.start(found.levels[1]))
        return None

    def _replay(self, found: Refit, try_walks: bool) -> Pass:
        """Go on from the likeliest replay."""
        old = self.state
        options = self._settings_after(len(self.history.time) - 1), self.given
        best = best_replay(found, old, self.time, try_walks, *options)
        restless = best.trace.moved.sum() > 0.2 * best.trace.has_pilots.sum()
        rivalled = try_walks and restless and len(self.history.time) >= _YOUNG // 2
        if rivalled and not wild(self.history, found.rates, PHASE):
            # Offsets that have gone astray spoil the fit too, so the rival gets a fit of its own.
            steady = steadied(old, self.history)
            aim = self.aim._replace(timing=steady[1].offsets[-1, :, TIMING].mean())
            known = self.known._replace(paths=NO_PATHS)
            rival = fit(*steady, known, aim.shift(known), self.schedule, *options)
            if rival is not None and not rival.kept:
                calm = best_replay(rival, steady[0], self.time, False, *options)
                best, found = (calm, rival) if calm.score > best.score else (best, found)
                self._keep(found.known)
        (self.state, trace, begin), self.history = best, found.history
        self.state = self.state._replace(noise=Noise.start(found.levels[1]))
        self.state.correction.quiet[:] = old.correction.quiet
        # The history leaves out the symbols that dropped out.
        self.state.oscillator.dropout[1] = old.oscillator.dropout[1]
        self.history = self.history.then(trace, begin)
        # A few symbols cannot show that a phase will never walk.
        early = self.settings.on.walk and len(self.history.time) < _YOUNG
        self.state.oscillator.walking[0, PHASE] |= early
        if len(found.models) > 1 and not self.state.model.by_path:
            # While the window still grows, each refit resolves the spectra better.
            rest = _REST if len(self.history.time) >= WINDOW else 1
            self.schedule = self.schedule._replace(rival_rest=rest)
        settled = (self.state.oscillator.walking == old.oscillator.walking).all()
        if try_walks and settled and len(self.history.time) >= REFIT_PERIOD:
            self.schedule = self.schedule._replace(walk_rest=_REST)
        if self.shadow:
            fresh = initial_filter(self.state.model, old.noise.level, self.settings, self.given)
            self.shadow = self.shadow.restarted(fresh.belief)
        return self._passed(begin, trace)
