"""From a training window of bars to a rule set."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from tailedge.core.arguments import probability
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.jobs.runner import InProcess, Item, Result, Runner, run_each, run_one
from tailedge.core.time import format_duration, format_time
from tailedge.errors import DataError, InputError
from tailedge.research.effects.summary import find_effects
from tailedge.research.fitting._spool import Records
from tailedge.research.fitting._triggers import drop_reasons, rules_from
from tailedge.research.fitting.examine import MarketResult, examine
from tailedge.research.fitting.fit_job import FitJob, WindowOutline
from tailedge.research.fitting.pair_table import PairKeys, PairTable, effects_of, require_room_for_table
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.settings import ResearchSettings, checked_settings

_SUMMARY_FORMAT = 1
_HORIZON_COLUMNS = ["direction", "hold", "horizon_z", "horizon_p_value"]
_NOTABLE = 0.05  # The highest raw p-value that the paper's accounting trades.


@dataclass(frozen=True, eq=False, repr=False)
class Fit(MarketResult):
    """A market's test on one window, and the rules that it gave.

    Attributes
    ----------
    pairs
        The columns of `pairs.csv`. `significant` pairs passed the test; `selected` ones became rules.
    summary
        The content of `summary.json`.
    """

    rules: RuleSet
    _folds: tuple[RuleSet, ...] = ()
    """If they were asked for: for each of `fold_rows`, the rules that the other days select."""


def keep_rules(fitted: Fit, rules: Iterable[Rule], reason: str) -> Fit:
    """The fit with only some of its rules. The table gives `reason` for the others."""
    kept, pairs = fitted.rules.with_rules(rules), fitted.pairs
    names = {(rule.leader, rule.side, rule.target) for rule in kept.rules if not rule.shared}
    before, selected = pairs[pairs["selected"]], np.zeros(len(pairs), bool)
    selected[pairs["selected"]] = [
        pair in names for pair in zip(before["leader"], before["side"], before["target"], strict=True)
    ]
    dropped = pairs["dropped"].mask(pairs["selected"] & ~selected, reason)
    return replace(
        fitted,
        rules=kept,
        pairs=pairs.assign(selected=selected, dropped=dropped),
        summary={**fitted.summary, "selected": len(kept.rules), "rules": kept.id},
    )


def rules_below(fitted: Fit, p_value: float) -> RuleSet:
    """The paper's selection at another level: a rule for each pair whose raw p-value of λ is under it."""
    pairs = fitted.pairs[fitted.pairs["p_value"] < p_value]
    return rules_of(fitted, pairs.drop(columns=_HORIZON_COLUMNS, errors="ignore"))


def rules_of(fitted: Fit, pairs: pd.DataFrame) -> RuleSet:
    """A rule for each of these pairs that can have one, whatever it gained."""
    return fitted.rules.with_rules(rules_from(pairs[drop_reasons(pairs, 0, gained=True) == ""]))


def fit(
    bars: Bars,
    settings: ResearchSettings | None = None,
    *,
    trigger_quantile: float = 0.995,
    effects: bool = True,
    progress: Progress = silent,
) -> Fit:
    """Test every pair on all of `bars`, and make a rule of each one that is selected.

    Parameters
    ----------
    trigger_quantile
        A rule fires beyond this quantile of its leader's returns (one minus it, for losses).
    effects
        Also group the rules into `summary["effects"]` and test each group. That changes no rule.

    Examples
    --------
    >>> from tailedge.feeds import SimulationSettings, simulate_market
    >>> market = simulate_market(SimulationSettings(assets=4, days=20, pairs=1))
    >>> [(rule.leader, rule.side, rule.target) for rule in fit(market.bars).rules.rules]
    [('SIM01', 'down', 'SIM02')]
    """
    if not isinstance(bars, Bars):
        raise InputError(
            f"bars is a {type(bars).__name__}. Use tailedge.fit_rules for a DataFrame of prices, or "
            "market_test for returns."
        )
    settings = checked_settings(settings)
    if probability("trigger_quantile", trigger_quantile) <= 0.5:
        raise InputError(f"trigger_quantile is {trigger_quantile!r}. Give a number between 0.5 and 1.")
    job = FitJob(lambda: bars, settings, trigger_quantile)
    fitted = with_every_pair(*run_fit(job, check_size=require_room_for_pairs, progress=progress))
    return with_effects(fitted, bars, progress, settings.threads) if effects else fitted


def with_effects(fitted: Fit, bars: Bars, progress: Progress = silent, threads: int | None = None) -> Fit:
    """The fit of these bars with `effects` in its summary. Their market is every symbol, tested or not."""
    effects = (
        find_effects(fitted.rules, bars, fitted.summary, threads, progress) if fitted.rules.rules else []
    )
    return replace(fitted, summary={**fitted.summary, "effects": effects})


def run_fit(
    job: FitJob,
    run: Runner[FitJob] | None = None,
    *,
    check_size: Callable[[int], None] = lambda pairs: None,
    power: bool = True,
    folds: bool = False,
    progress: Progress = silent,
) -> tuple[Fit, PairTable]:
    """A fit whose `pairs` are the significant ones alone, and the table of them all.

    `check_size` gets the number of pairs before they are tested, and may refuse it. Without `power` the
    summary has no `detectable_bps`. With `folds`, a fit that has rules is made again without each run of
    days.
    """
    run = run or InProcess(job)
    progress("Preparing the returns", 0, 1)
    window = run_one(run, FitJob.window, None)
    progress("Preparing the returns", 1, 1)
    check_size(window.thresholds.size * len(window.volatility))
    checked = SameBars(run, window.rules.fingerprint)
    shared = cache(partial(run_one, checked, FitJob.shared, None))
    table, found = examine(
        checked,
        job.method,
        placebo=job.placebo_wanted,
        progress=progress,
        shared_p_value=lambda: shared().market_p_value,
    )
    if power:
        least = run_one(checked, FitJob.detectable, (len(table), found["significant"]))
        found["detectable_bps"] = {str(horizon): bps for horizon, bps in least.items()}
    table = replace(table, extend=partial(_with_triggers, window, table))
    pairs = table.rows(lambda keys: keys.significant)
    rules = replace(window.rules, basket=shared().basket)
    assert rules.bar is not None
    assert rules.train_start is not None
    assert rules.train_end is not None
    warnings = (*window.warnings, *found["warnings"])
    summary = {
        "format": _SUMMARY_FORMAT,
        "rules": "",
        "simulated": rules.simulated,
        "bar": format_duration(rules.bar),
        "train_start": format_time(rules.train_start, rules.timezone),
        "train_end": format_time(rules.train_end, rules.timezone),
        "pairs": len(table),
        "selected": 0,
        **found,
        "shared": list(shared().findings),
        "settings": dict(rules.settings),
        "warnings": list(warnings),
    }
    chosen = _one_for_each_pair([*rules_from(pairs[pairs["selected"]]), *shared().rules])
    spans = window.folds if folds and chosen else []
    without = dict(
        run_each(checked, _rules_without, spans, "Fitting without some days", progress) if spans else ()
    )
    job.release()
    fitted = Fit(
        pairs, summary, warnings, table.outline.set_aside, rules, tuple(map(without.pop, range(len(spans))))
    )
    return keep_rules(fitted, chosen, "part of a shared effect"), table


def _rules_without(job: FitJob, span: range) -> RuleSet:
    return run_fit(job.without(span), power=False)[0].rules


def _one_for_each_pair(rules: Iterable[Rule]) -> list[Rule]:
    """A member of a shared effect may be significant by itself too. The rule that gained more is kept."""
    best: dict[tuple[str, str, str], Rule] = {}
    for rule in rules:
        other = best.setdefault(key := (rule.leader, rule.side, rule.target), rule)
        if (rule.gain_bps or 0) >= (other.gain_bps or 0):
            best[key] = rule
    return list(best.values())


@dataclass(frozen=True)
class SameBars:
    """A runner whose every task first checks that its worker has the bars with this fingerprint."""

    run: Runner[FitJob]
    fingerprint: str | None

    @property
    def is_remote(self) -> bool:
        return self.run.is_remote

    def __call__(
        self, task: Callable[[FitJob, Item], Result], items: Sequence[Item]
    ) -> Iterator[tuple[int, Result]]:
        return self.run(partial(_checked, self.fingerprint, task), items)


def as_selected(fitted: Fit, table: PairTable) -> PairTable:
    """The table, with the choices that have been made among the fit's significant pairs since."""

    def extend(frame: pd.DataFrame, keys: PairKeys, estimates: Records) -> pd.DataFrame:
        frame, own = table.extend(frame, keys, estimates), keys.row[keys.significant].tolist()
        for column in ("selected", "dropped") if len(own) else ():
            frame.loc[own, column] = fitted.pairs.loc[own, column]
        return frame

    return replace(table, extend=extend)


def with_every_pair(fitted: Fit, table: PairTable) -> Fit:
    return replace(fitted, pairs=as_selected(fitted, table).rows())


def with_notable_pairs(fitted: Fit, table: PairTable) -> Fit:
    """With the pairs that `rules_below` may be asked for, which is all that trading needs."""
    notable = as_selected(fitted, table).rows(lambda keys: keys.significant | (keys.p_value < _NOTABLE))
    return replace(fitted, pairs=notable)


def require_room_for_pairs(pairs: int) -> None:
    require_room_for_table(
        pairs,
        "Write the pairs to a file instead, with `tailedge fit` or fit_rules(..., pairs_file=...), or name "
        "fewer research.leaders or research.targets.",
    )


def _checked(
    fingerprint: str | None, task: Callable[[FitJob, Item], Result], job: FitJob, item: Item
) -> Result:
    """A worker that joins late reads the files itself, and they may have changed by then."""
    if job.fingerprint != fingerprint:
        raise DataError(
            "Two workers read different bars from data.path. Give every worker the same files, do not "
            "change them during a fit, and run again."
        )
    return task(job, item)


def _with_triggers(
    window: WindowOutline, table: PairTable, pairs: pd.DataFrame, keys: PairKeys, estimates: Records
) -> pd.DataFrame:
    method, direction = table.method, np.sign(keys.strength).astype(int)
    triggers, mean, horizons = estimates["triggers"], estimates["mean"], {}
    gained = direction * mean > 0
    if table.has_horizons:
        # Where both tests pass the event study decides, since it is about the prices on offer.
        studied = table.horizon_tests(estimates)[0]
        direction = np.where(studied, np.sign(estimates["horizon_z"]).astype(int), direction)
        triggers, mean = (
            np.where(studied, estimates[f"hold_{name}"], estimates[f"first_{name}"]).astype(own.dtype)
            for name, own in (("triggers", triggers), ("mean", mean))
        )
        gained = np.where(studied, direction * mean > 0, gained)
        hold = np.where(studied, estimates["hold"], method.horizons[0]).astype(int)
        columns = direction, hold, estimates["horizon_z"], estimates["horizon_p_value"]
        horizons = dict(zip(_HORIZON_COLUMNS, columns, strict=True))
        pairs["effect"] = effects_of(direction, keys.down)
    pairs = pairs.assign(
        threshold=window.thresholds[keys.leader, keys.down],
        triggers=triggers,
        gain_bps=1e4 * direction * mean,
        target_volatility=window.volatility[keys.target],
        **horizons,
    )
    reasons = drop_reasons(pairs, method.min_triggers, gained | (not method.require_gain))
    pairs.insert(6, "selected", pairs["significant"] & (reasons == ""))
    pairs.insert(8, "dropped", reasons.where(pairs["significant"], ""))
    return pairs
