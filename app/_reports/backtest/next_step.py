"""What to run after a verdict, or else what to conclude. Each try weakens the next, so few are suggested."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from tailedge.backtest.result import BacktestResult
from tailedge.backtest.verdict import Cause
from tailedge.core.notices import Notice
from tailedge.core.phrases import counted
from tailedge.feeds.clean.selection import trading_days
from tailedge.strategies.build import needs_rules
from tailedge.strategies.settings import EXPECTED_GAIN, LINEAR, TAIL_PAIRS

_MOST_TRIES = 3
_FEW_DAYS = 10


class Step(NamedTuple):
    """A backtest to run next, by how it differs from this one."""

    why: str
    settings: dict[str, Any]
    final: bool = False


def next_step(result: BacktestResult, config: str, command: Callable[[Step], str | None]) -> str:
    """`command` spells a step, or gives None if it was run already. A command gets a line of its own."""
    for step in _steps(result):
        if line := command(step):
            return f"{step.why}\n{line}"
    if result.verdict.label != "edge":
        return f"No further run to suggest. Conclusion: {_conclusion(result)}"
    if result.summary["simulated"]:
        return "Try your own files:\ntailedge backtest FOLDER"
    if result._trial.walk_forward.holdout and not result._trial.final:
        return "Conclusion: go by the held-out days' verdict on these settings. `tailedge runs` lists it."
    if result.verdict._assessment.settings.assumed_costs:
        return f"Conclusion: an edge at typical costs. {_OWN_COSTS}, and rerun."
    return (
        "Conclusion: an edge. Trade it on paper with `tailedge live` before you risk money. First, check "
        f"for look-ahead:\ntailedge check {config}"
    )


_OWN_COSTS = "Put your own costs under execution in the config, remove verdict.assumed_costs"


def _steps(result: BacktestResult) -> Iterator[Step]:
    found, trial = result.verdict._assessment, result._trial
    if trial.final:
        return
    if found.label == "edge":
        if trial.walk_forward.holdout:
            first = f"{_OWN_COSTS}. " * found.settings.assumed_costs
            yield Step(f"{first}When the settings are final, spend the held-out days on them:", {}, True)
        return
    if found.trials >= _MOST_TRIES:
        return
    for notice in map(Notice.of, result.warnings):
        if liquid := notice.fields.get("liquid"):
            yield Step("Leave out the stale days:", _liquid_days(result, liquid))
    if found.account.windows[0].fit is not None:
        yield from _other_settings(result)


def _liquid_days(result: BacktestResult, ends: dict[str, str]) -> dict[str, Any]:
    """With windows that fit them. Days before a new end have been seen, so none of them is held out."""
    days, walk = map(str, trading_days(result._simulation.bars)), result._trial.walk_forward
    half = sum(ends.get("data.start", day) <= day <= ends.get("data.end", day) for day in days) // 2
    shorter = {"walk_forward.train": f"{half}d"} if walk.train > half else {}
    return ends | shorter | ({"walk_forward.holdout": "0d"} if walk.holdout and "data.end" in ends else {})


def _other_settings(result: BacktestResult) -> Iterator[Step]:
    found = result.verdict._assessment
    evidence, run, trained = found.evidence, found.account, _training_days(result)
    days, name = len(run.bars.day_starts) - 1, run.strategy.name
    rolling, lacking = result._trial.walk_forward.split is None, evidence.settings.min_days - evidence.days
    if found.cause is Cause.FEW_DAYS and rolling and trained > lacking and not evidence.idle_days:
        yield Step("Add days, or train on fewer:", {"walk_forward.train": f"{trained - lacking}d"})
    fits_in = found.cause is Cause.BLIND and found.power.days + evidence.settings.min_days <= days
    if fits_in and rolling and found.power.of_search:
        yield Step("Train on more days:", {"walk_forward.train": f"{found.power.days}d"})
    looser = round(1 - 2 * (1 - run.strategy.trigger_quantile), 10)
    if found.cause is Cause.RARE_SIGNALS and name == TAIL_PAIRS and looser > 0.5:
        yield Step("Add days, or let the rules fire more often:", {"strategy.trigger_quantile": looser})
    if found.explanations or found.all_withheld or found.cause is Cause.FEW_DAYS:
        return  # Another strategy is no cure for these.
    if found.resting and (found.resting["missed_at_market_bps"] or 0) > found.power.round_trip_bps:
        yield Step("The limit orders missed signals that would have paid:", {"execution.order": "market"})
    if found.cause is Cause.COSTS and name == TAIL_PAIRS:
        yield Step(f"{_cheaper(result)} Or trade only what should pay:", {"strategy.name": EXPECTED_GAIN})
    if name == EXPECTED_GAIN and run.has_rules and not evidence.has_enough_signals:
        yield Step("See whether the rules predict before costs:", {"strategy.name": TAIL_PAIRS})
    if result.verdict._linear_profits and found.cause is not Cause.NO_COSTS:
        yield Step("Give plain lead-lag a verdict of its own:", {"strategy.name": LINEAR})


def _conclusion(result: BacktestResult) -> str:
    found = result.verdict._assessment
    evidence, trained = found.evidence, _training_days(result)
    if found.cause.label == "too little data":
        return f"these data cannot tell. {_more_data(result)}"
    if result._trial.final:
        return "do not trade this. The held-out days show no edge, and are spent: only new days can."
    if result.verdict.cause is Cause.TRIES:
        return "do not trade this. After so many tries, only days that none of them saw can show an edge."
    if found.cause is Cause.RUIN:
        return "do not trade this. It needs a lower execution.leverage or strategy.weight."
    if found.cause is Cause.FRAIL:
        return "do not trade this yet. Add days, so that what is not in doubt can be told from luck."
    if found.explanations or found.cause is Cause.DATA_FAULT or found.all_withheld:
        return "do not trade this as it stands. Settle the doubt as the reason above says."
    if found.cause is Cause.NO_COSTS:
        return "it predicts before costs. State what you pay a side, in execution.fee_bps and slippage_bps."
    if found.cause is Cause.COSTS:
        return f"do not trade this. {_cheaper(result)}"
    if evidence.has_enough_signals and evidence.net.value > 0:
        return "do not trade this. Only more days can tell its gain from luck."
    short = found.account.windows[0].fit is not None and trained < _FEW_DAYS
    return "do not trade this." + f" Add days: training on {trained} shows only a strong effect." * short


def _more_data(result: BacktestResult) -> str:
    found = result.verdict._assessment
    evidence, run = found.evidence, found.account
    if found.cause is Cause.FEW_DAYS:
        if evidence.idle_days:
            return "Add the bars that some symbols lack. `tailedge data` gives their dates."
        later = "after the rules' training window" if evidence.in_sample_days else "of data"
        return f"Add at least {counted(evidence.settings.min_days - evidence.days, 'trading day')} {later}."
    if found.cause is Cause.BLIND:
        traded = evidence.settings.min_days * found.power.of_search
        return f"Add days, up to about {found.power.days + traded:,}."
    if found.cause is Cause.UNTESTED:
        days = counted(_training_days(result), "day")
        return f"Add days, or finer bars: {days} of these gave too few extreme moves to test."
    return f"Add days, so that {'the rules fire' if needs_rules(run.strategy) else 'signals come'} on more."


def _cheaper(result: BacktestResult) -> str:
    run = result.verdict._assessment.attainable
    if run.net.total_return > 0:
        return "Its profit after costs is too small to tell from luck on these days."
    most = f"under {run.break_even_bps:,.2f} bp a side" if run.break_even_bps else "far lower ones"
    return f"Compare your costs: it pays only at {most}, spread included."


def _training_days(result: BacktestResult) -> int:
    run = result._simulation
    return int(run.bars.day_starts.searchsorted(run.windows[0].start))
