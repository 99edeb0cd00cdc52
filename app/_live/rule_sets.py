"""What `tailedge rules` does: list, show, compare and pin the stored rule sets."""

from pathlib import Path

from tailedge._terminal import out, print_rows, warn
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.time import format_duration, format_time
from tailedge.errors import InputError
from tailedge.feeds.settings import DataSettings
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.rules.store import RuleStore, Stored
from tailedge.signals.live.market import FeedProgress, Market
from tailedge.signals.live.refit.choice import check_rules
from tailedge.signals.live.store.state import StateFolder
from tailedge.signals.training.rule_check import why_unsuited
from tailedge.strategies.settings import StrategySettings


class RuleSets:
    """The store, seen beside the journal: which set the service would choose, and when it used each."""

    def __init__(self, state: StateFolder, strategy: StrategySettings, data: DataSettings | None) -> None:
        self._state, self._strategy, self._store = state, strategy, RuleStore(state.rules)
        self._index = self._store.index()
        self._bar, self._zone = (data.bar, data.timezone) if data else (None, None)
        self._before: int | None = None
        self._used: dict[str, int] = {}
        with state.read_journal() as journal:
            if market := Market.of(journal):
                self._bar, self._zone = market.bar, market.calendar.timezone
            if (horizon := FeedProgress.of(journal).horizon()) is not None:
                self._before = horizon + 1
            for event in journal.events(["rules"]):
                self._used.setdefault(event.details["id"], event.details["from"])

    def print_list(self) -> None:
        if self._state.ignores_store():
            warn([self._ignored])
        if not self._index.sets:
            out.print(
                f"{self._store.folder} holds no rule sets yet. `tailedge refit CONFIG --once` fits one."
            )
            return
        current = self._index.current(self._bar, self._before)
        self._zone = self._zone or self._store.load(self._index.sets[-1].id).timezone
        rows = []
        for stored in self._index.sets:
            times = (stored.train_start, stored.train_end, self._used.get(stored.id))
            mark = "" if stored != current else "pinned" if self._index.pinned else "current"
            bar = format_duration(stored.bar) if stored.bar else ""
            rows.append([stored.id, str(stored.rules), bar, *map(self._time, times), mark])
        print_rows(["id", "rules", "bar", "trained from", "trained to", "first used", ""], rows)

    def print_rules(self, name: str) -> None:
        rules = self._load(name)
        out.print(f"Rule set {rules.id}{' (simulated data)' * rules.simulated}: {rules.size} rules")
        rows = []
        for rule in rules.rules:
            lambda_ = "" if rule.lambda_ is None else f"{rule.lambda_:+.3f}"
            p_value = "" if rule.p_value is None else f"{rule.p_value:.2g}"
            rows.append([*_pair(rule), rule.threshold_text, str(rule.hold or ""), lambda_, p_value])
        print_rows(["leader", "side", "target", "direction", "threshold", "hold", "lambda", "p-value"], rows)

    def print_difference(self, old_name: str, new_name: str) -> None:
        old, new = self._load(old_name), self._load(new_name)
        before, after = ({_pair(rule): rule.threshold_text for rule in rules.rules} for rules in (old, new))
        added, removed, kept = after.keys() - before, before.keys() - after, before.keys() & after
        out.print(f"{old.id} to {new.id}: {len(added)} added, {len(removed)} removed, {len(kept)} kept")
        rows = [
            [change, *pair, before.get(pair, ""), after.get(pair, "")]
            for change, pairs in (("added", added), ("removed", removed), ("kept", kept))
            for pair in sorted(pairs)
        ]
        print_rows(["", "leader", "side", "target", "direction", "old threshold", "new threshold"], rows)

    def pin(self, name: str) -> None:
        self._require_followed()
        rules = self._load(name)
        if reason := why_unsuited(rules, self._strategy):
            raise InputError(f"{reason} Nothing was pinned.")
        if self._bar:
            check_rules(rules, Market(self._bar, AlwaysOpen()))
        self._store.add(rules, fitted=False)
        self._store.pin(rules.id)
        out.print(f"Pinned {rules.id}. It holds from the next bar until --unpin, whatever is fitted.")
        if self._before and rules.train_end and rules.train_end >= self._before:
            warn([f"{rules.id} was fitted on bars that the feed has yet to send. Its signals prove nothing."])

    def unpin(self) -> None:
        self._require_followed()
        if self._index.pinned is None:
            out.print("No rule set is pinned.")
            return
        self._store.pin(None)
        newest = self._index.newest(self._bar, self._before)
        out.print(
            f"Unpinned. {f'{newest.id} holds from the next bar' if newest else 'No fitted set is left'}."
        )

    @property
    def _ignored(self) -> str:
        return (
            f"The service on {self._state.root} uses no stored rule set: it runs with --rules, or its "
            "strategy takes none."
        )

    def _require_followed(self) -> None:
        if self._state.ignores_store():
            raise InputError(
                f"{self._ignored} Nothing was changed. Start it again without --rules, or with another file. "
                "`tailedge pause` stops its trading now."
            )

    def _load(self, name: str) -> RuleSet:
        if name.lower().endswith(".json") or (Path(name).is_file() and Path(name).name != name):
            return RuleSet.load(name)
        return self._store.load(self._find(name).id)

    def _find(self, name: str) -> Stored:
        if name not in ("current", "previous"):
            return self._index.find(name)
        current = self._index.current(self._bar, self._before)
        if current is None:
            raise InputError("No rule set is current. `tailedge refit CONFIG --once` fits one.")
        if name == "current":
            return current
        for stored in reversed(self._index.sets[: self._index.sets.index(current)]):
            unseen = not (self._before and stored.train_end and stored.train_end >= self._before)
            if unseen and (self._bar is None or stored.fits(self._bar)):
                return stored
        raise InputError(f"{current.id} is the oldest rule set that can be used, so there is none before it.")

    def _time(self, time: int | None) -> str:
        return "" if time is None else format_time(time, self._zone or "UTC")


def _pair(rule: Rule) -> tuple[str, str, str, str]:
    return rule.leader, rule.side, rule.target, "long" if rule.direction > 0 else "short"
