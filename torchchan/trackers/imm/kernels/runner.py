"""Starts filter passes, and keeps their work space from one to the next."""

from torchchan.kernels.compiling import without_subnormals
from torchchan.trackers.imm.kernels.binding import BoundArguments, bind
from torchchan.trackers.imm.kernels.decisions import Decisions
from torchchan.trackers.imm.kernels.driver import PassSpace, filter_pass
from torchchan.trackers.imm.kernels.modes import Rows
from torchchan.trackers.imm.kernels.phase import PhaseRows
from torchchan.trackers.imm.state import Cells, FilterState, Settings, Trace


class PassRunner:
    """Runs passes that change ``state`` in place. No result depends on what the work space held."""

    def __init__(self, state: FilterState, settings: Settings) -> None:
        self.state, self.settings = state, settings
        antennas, rows = len(state.noise.level), Rows.of(state.model, state.belief)
        decisions = Decisions.blank(settings.points, settings.marked, antennas, len(settings.tones))
        space = PassSpace.blank(state.model, antennas)
        self._space = rows, PhaseRows.of(state.belief, rows), space, decisions
        self._last: tuple[Trace, BoundArguments] | None = None

    def run(self, cells: Cells, due: int = 0) -> tuple[Trace, bool]:
        """Take in ``cells``.

        With ``due``, the pass ends after that many pilot symbols, or when the fit is out of date or
        the noise has risen.

        Returns:
            The trace of the symbols taken in, which the next pass may overwrite, and whether the
            fit is out of date.
        """
        symbols, antennas, _ = cells.value.shape
        if self._last is None or len(self._last[0].has_pilots) != symbols:
            trace = Trace.blank(symbols, antennas, self.state.model)
            self._last = trace, bind((self.state, self.settings, trace, *self._space))
        trace, bound = self._last
        end, outdated = without_subnormals(filter_pass, bound, *cells, due)
        return (trace if end == symbols else trace.during(0, end)), outdated
