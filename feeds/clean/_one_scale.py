"""Put each market's bars on one scale: apply the table of actions, then mark the jumps that are left."""

from collections.abc import Iterator, Sequence

from tailedge.core.bars import Bars
from tailedge.core.notices import Doubt
from tailedge.feeds.clean._action_table import read_action_table
from tailedge.feeds.clean._actions import Action, apply_actions
from tailedge.feeds.clean._scale_jumps import jump_warning, jumps_of, with_jumps, without_jumps
from tailedge.feeds.settings import DataSettings


class Scaler:
    """Takes the parts of every market in turn, and keeps what the user must be told."""

    def __init__(self, settings: DataSettings, *, adjusted: bool) -> None:
        self._table, self._chosen = read_action_table(settings), bool(settings.symbols)
        self._contradicted: list[Action] = []
        self._adjusted = adjusted

    def scale(self, bars: Bars) -> Bars:
        # A copy that tailedge wrote has its jumps marked, and the table may settle them since.
        bars = without_jumps(bars, None if bars.scale_jump is None else bars.scale_jump > 0)
        if self._table.actions:
            bars, contradicted = apply_actions(bars, self._table.timed_for(bars))
            self._contradicted += contradicted
        return with_jumps(bars, adjusted=self._adjusted)

    def warnings(self, kept: Bars) -> Iterator[str]:
        """About the days that were kept."""
        table = self._table
        yield from table.warnings
        firsts = {action.symbol: action for action in table.actions}
        known = {one.place for one in table.named_for(kept.symbols, kept.calendar)}
        unknown = [symbol for symbol, action in firsts.items() if action.place not in known]
        if unknown and not (self._chosen and known):
            yield Doubt(
                "actions of unknown symbols",
                "data.actions lists {symbols:4}, which the data lack. If they are there, spell them as the "
                "data does, like {example}.",
            )(symbols=unknown, example=kept.symbols[0])
        first, last = kept.times[[0, -1]]
        if unused := [action for action in self._contradicted if first <= action.time <= last]:
            yield unshown_warning(unused)
        yield from jump_warning(jumps_of(kept))


def unshown_warning(actions: Sequence[Action]) -> str:
    """For rows of the table that the prices contradict."""
    named = list(dict.fromkeys(f"the {one.kind} of {one.symbol} ({one.place})" for one in actions))
    return Doubt(
        "actions that do not show",
        "The prices do not show {actions:3}, so that was not applied. They may be adjusted already. If not, "
        "check the ex-date, that a 2-for-1 split is 2, and that a dividend is for one share.",
    )(actions=named)
