"""What to try after a verdict."""

from tailedge._reports.console import coarser_bar
from tailedge.backtest.result import BacktestResult
from tailedge.backtest.verdict import Cause
from tailedge.core.phrases import counted
from tailedge.strategies.build import needs_rules
from tailedge.strategies.settings import EXPECTED_GAIN, TAIL_PAIRS

_FEW_DAYS = 10


def next_step(result: BacktestResult, config: str) -> str:
    """One step for the first thing that stands in the way. A command gets a line of its own."""
    found = result.verdict._assessment
    match found.cause:
        case Cause.PROFIT:
            return _after_an_edge(result, config)
        case Cause.RUIN:
            return "Do not trade this. Lower execution.leverage or strategy.weight, and rerun."
        case cause if cause.label == "too little data":
            return _more_data(result)
        case Cause.FRAIL:
            return "Do not trade this yet. Add days, so that what is not in doubt can be told from luck."
        case _ if found.explanations or found.cause is Cause.DATA_FAULT or found.all_withheld:
            return "Do not trade this as it stands. Settle the doubt as the reason above says, and rerun."
        case Cause.NO_COSTS:
            flags = "--set execution.fee_bps=N --set execution.slippage_bps=N"
            return f"State what you pay a side, and rerun: {flags}"
        case Cause.COSTS if (
            found.account.strategy.name == TAIL_PAIRS and found.account.windows[0].fit is not None
        ):
            return (
                f"{_cheaper(result)} Or trade only the signals that should pay:\n"
                f"tailedge backtest {config} --set strategy.name={EXPECTED_GAIN}"
            )
        case Cause.COSTS:
            return _cheaper(result)
    return _another_look(result, config)


def _after_an_edge(result: BacktestResult, config: str) -> str:
    if result.verdict._assessment.settings.assumed_costs:
        return "Put your own costs under execution in the config, remove verdict.assumed_costs, and rerun."
    if result.summary["simulated"]:
        return "Try your own files:\ntailedge backtest FOLDER"
    return (
        "Trade it on paper with `tailedge live` before you risk money. First, check for look-ahead:\n"
        f"tailedge check {config}"
    )


def _more_data(result: BacktestResult) -> str:
    found = result.verdict._assessment
    evidence, run = found.evidence, found.as_filled
    least, trained = evidence.settings.min_days, _training_days(result)
    if found.cause is Cause.FEW_DAYS:
        lacking = least - evidence.days
        if evidence.idle_days:
            return "Add the bars that some symbols lack. `tailedge data` gives their dates."
        later = "after the rules' training window" if evidence.in_sample_days else "of data"
        shorter = f", or train on fewer: --set walk_forward.train={trained - lacking}d"
        return (
            f"Add at least {counted(lacking, 'trading day')} {later}{shorter if trained > lacking else '.'}"
        )
    if found.cause is Cause.BLIND:
        if run.windows[0].fit is None:
            return f"Add days, up to about {found.power.days:,}."
        if found.power.days + least <= len(run.bars.day_starts) - 1:
            return f"Train on more days: --set walk_forward.train={found.power.days}d"
        return f"Add days, up to about {found.power.days + least:,}, or use finer bars."
    if found.cause is Cause.UNTESTED:
        return (
            f"Add days, or finer bars: {counted(trained, 'day')} of these gave too few extreme moves to test."
        )
    looser = f"{1 - 2 * (1 - run.strategy.trigger_quantile):g}"
    if not needs_rules(run.strategy) or run.windows[0].fit is None or float(looser) <= 0.5:
        return "Add days, so that signals come on more of them."
    return f"Add days, or let the rules fire more often: --set strategy.trigger_quantile={looser}"


def _cheaper(result: BacktestResult) -> str:
    found = result.verdict._assessment
    run = found.attainable
    if run.net.total_return > 0:
        return "Add days: the profit after costs is too small to tell from luck on these."
    most = f"under {run.break_even_bps:,.2f} bp a side" if run.break_even_bps else "far lower ones"
    return f"Compare your costs: it pays only at {most}, spread included."


def _another_look(result: BacktestResult, config: str) -> str:
    found = result.verdict._assessment
    evidence, run, trained = found.evidence, found.as_filled, _training_days(result)
    fitted, has_rules = run.windows[0].fit is not None, run.has_rules
    least = evidence.settings.min_active_days
    if evidence.active_days >= least and evidence.gross.value > 0:
        return "Do not trade this. Only more days can tell its gain from luck: add some, and rerun."
    first = ""
    if 0 < evidence.active_days < least:
        first = f"Add days: a profit cannot be told from luck until it has traded on {least}. "
    elif fitted and trained < _FEW_DAYS:
        first = f"Add days: training on {trained} can show only a strong effect. "
    if run.strategy.name == EXPECTED_GAIN and has_rules and evidence.active_days < least:
        return (
            f"{first}To see whether the rules predict before costs, trade them all:\n"
            f"tailedge backtest {config} --set strategy.name={TAIL_PAIRS}"
        )
    if fitted and not has_rules:
        return f"{first}A fit of all the days at once can see a weaker effect:\ntailedge fit {config}"
    other = f" or longer bars (--set data.bar={bar})" if (bar := coarser_bar(run.bars.bar_ns)) else ""
    return (
        f"Do not trade this. {first}Try other symbols{other}. To compare many settings use `tailedge sweep`, "
        "which allows for the search."
    )


def _training_days(result: BacktestResult) -> int:
    run = result._simulation
    return int(run.bars.day_starts.searchsorted(run.windows[0].start))
