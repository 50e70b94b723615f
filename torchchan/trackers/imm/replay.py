"""Runs the history again under rival hypotheses, and keeps the one that predicts it best.

Three things are settled in this way, since no single symbol can settle them: which of the
oscillator's offsets walk, whether each path has a Doppler spectrum of its own, and which mode a
joint filter follows.
"""

from typing import NamedTuple

import numpy as np

from torchchan.models.bank import JAKES_MODES, bank
from torchchan.statistics.given import Given
from torchchan.trackers.imm.fitting import Refit
from torchchan.trackers.imm.history import REPLAY_SPAN, WINDOW, History
from torchchan.trackers.imm.kernels.runner import PassRunner
from torchchan.trackers.imm.model import initial_filter
from torchchan.trackers.imm.state import GAIN, FilterState, Model, Settings, Trace

# The nats by which a Doppler spectrum for each path must win, and each offset's walk. Every radio
# has some phase noise.
_PATH_PRICE = 10.0
_WALK_PRICES = np.array([[3.0, -2.5, 3.0], [3.0, 3.0, 3.0]])
# The sets of offsets that are tried: none, the common phase, all common ones, and all.
_WALKERS = np.array([[0] * 6, [0, 1, 0, 0, 0, 0], [1, 1, 1, 0, 0, 0], [1] * 6], bool).reshape(
    4, 2, 3
)
# A joint filter's mode moves by at most this many steps along its ladder at one refit.
_MOST_STEPS = 3
# A mode within this many nats of the likeliest one is still likely.
_LIKELY = 2.0


class Replay(NamedTuple):
    """The state after a pass over the history from ``time`` on, and its trace."""

    state: FilterState
    trace: Trace
    time: int

    @property
    def score(self) -> float:
        """The log-likelihood less the hypothesis's price."""
        price = _PATH_PRICE * self.state.model.by_path
        price += _WALK_PRICES[self.state.oscillator.walking].sum()
        return float(np.nan_to_num(self.trace.evidence.sum() - price, nan=-np.inf))


def state_before(
    history: History,
    row: int,
    time: int,
    state: FilterState,
    rates: np.ndarray,
    walking: np.ndarray,
) -> FilterState:
    """Set a fresh ``state`` before ``time`` on course for the offsets of a ``row``."""
    state.oscillator.offsets[:] = history.offsets[row] - (history.time[row] - time + 1) * rates
    state.oscillator.rates[:], state.oscillator.walking[:] = rates, walking
    return state


def steadied(state: FilterState, history: History) -> tuple[FilterState, History]:
    """Both as if the oscillator had only ever kept its rates."""
    oscillator = state.oscillator._replace(walking=np.zeros((2, 3), bool))
    offsets = (
        history.offsets[0] + (history.time - history.time[0])[:, None, None] * oscillator.rates
    )
    return state._replace(oscillator=oscillator), history._replace(offsets=offsets)


def best_replay(
    found: Refit, old: FilterState, end: int, try_walks: bool, settings: Settings, given: Given
) -> Replay:
    """Replay the history of a fit up to the time ``end``, starting from the ``old`` choices."""
    history = found.history
    row = max(int(np.searchsorted(history.time, end - REPLAY_SPAN)), len(history.time) - WINDOW)
    begin = int(history.time[row])
    cells, doubtful = history.cells(begin, end)

    def replay(model: Model, walking: np.ndarray, mode: int) -> Replay:
        state = initial_filter(model._replace(joint_mode=mode), found.levels[0], settings, given)
        state = state_before(history, row, begin, state, found.rates, walking)
        trace = PassRunner(state, settings).run(cells)[0]
        return Replay(state, trace._replace(doubtful=doubtful), begin)

    walking, replays = old.oscillator.walking, []
    for model, coupled in zip(found.models, found.coupled, strict=True):
        mode = old.model.joint_mode if coupled and model.by_path == old.model.by_path else -1
        best = replay(model, walking, mode)
        if try_walks and not model.by_path:
            restless = old.oscillator.restless() | best.state.oscillator.restless()
            # The bank does not carry a walking gain's error, so its sharp modes would ring.
            restless[:, GAIN] &= settings.align
            options = {(restless & part).tobytes(): restless & part for part in _WALKERS}
            options.pop((walking & restless).tobytes(), None)
            others = (replay(model, option, mode) for option in options.values())
            best = _likeliest(best, *others)
            walking = best.state.oscillator.walking
        if coupled:
            # The bank misjudges coupled gains, so its mode is only where the search starts.
            probability = best.state.belief.log_probability
            starts = {mode, int(probability.argmax()), _fastest_likely(probability)}
            starts = {mode if mode >= 0 else 1} if model.by_path else starts - {-1}
            runs = [
                best if start == mode else replay(model, walking, start) for start in sorted(starts)
            ]
            best = _likeliest(*runs)
            for step in (-1, 1) if len(history.time) > 32 else ():
                start = best
                for _ in range(_MOST_STEPS):
                    mode = best.state.model.joint_mode
                    if not (
                        0 <= mode + step < len(probability) and bank().neighbours[mode, mode + step]
                    ):
                        break
                    trial = replay(model, walking, mode + step)
                    if trial.score < best.score + 1:
                        break
                    best = trial
                if best is not start:
                    break
        replays.append(best)
    return _likeliest(*replays)


def _fastest_likely(log_probability: np.ndarray) -> int:
    """Among the Jakes modes, since one that is too slow loses far more than one too fast."""
    jakes = log_probability[:JAKES_MODES]
    return int(np.flatnonzero(~(jakes < jakes.max() - _LIKELY))[-1])


def _likeliest(*replays: Replay) -> Replay:
    return max(replays, key=lambda replay: replay.score)
