"""A verdict's reasons and caveats, in sentences."""

from math import ceil, isfinite, log10
from typing import Any, Literal, NamedTuple

from tailedge.backtest.verdict import Cause
from tailedge.backtest.verdict._assessment import Assessment, Proof
from tailedge.backtest.verdict._evidence import Evidence
from tailedge.backtest.verdict._markout import Latency
from tailedge.backtest.verdict._power import ROUND_TRIPS
from tailedge.backtest.verdict.inference import Estimate
from tailedge.backtest.walk_forward._assumptions import estimated_spreads
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.phrases import counted, listed
from tailedge.core.time import SECOND, format_duration, format_time
from tailedge.execution.guards.price_check import has_values
from tailedge.research.fitting.wording import detectable_text
from tailedge.strategies.settings import EXPECTED_GAIN, LINEAR


def percent(share: float) -> str:
    """Signed, with enough decimals that a small profit does not read as none."""
    if abs(share) < 5e-9:
        return "0%"
    return f"{share:+,.{min(max(2, ceil(-log10(abs(share))) - 1), 6) if isfinite(share) else 2}%}"


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}" if p_value < 0.1 else f"p = {p_value:.2f}"


def coverage(evidence: Evidence) -> str:
    return f"{(1 - 2 * evidence.settings.level) * 100:g}%"


class Reason(NamedTuple):
    code: Literal[
        "tries",
        "deciding",
        "power",
        "linear",
        "resting",
        "holding",
        "baseline",
        "difference",
        "break-even",
        "latency",
        "capacity",
        "days",
        "proof",
    ]
    text: str


def reasons(found: Assessment, latency: Latency | None, capacity: float | None) -> list[Reason]:
    evidence, run = found.evidence, found.attainable
    shorts = [Reason("proof", text) for text in _forbidden_shorts(found)]
    if found.disputed:
        speed = [latency_text(latency, run)] if latency and found.cause is Cause.LATENCY else []
        return [Reason("deciding", text) for text in (_disputed(found), *causes(found), *speed)]
    blind = [Reason("deciding", _blind(found))] if found.cause is Cause.BLIND else []
    ruled_out = [Reason("power", _ruled_out(found))] if found.label == "no edge" else []
    if shortfall := _shortfall(found):
        return [
            *blind,
            *(Reason("deciding", text) for text in (shortfall, *causes(found))),
            *ruled_out,
            *shorts,
        ]
    tests = (*causes(found), _returns(run, evidence), _placebos(evidence))
    lines = [*blind, *(Reason("deciding", text) for text in tests), *ruled_out]
    lines += [Reason("proof", _proved(found.proof))] if found.cause is Cause.PROFIT else shorts
    lines.append(Reason("baseline", _baseline(evidence)))
    if not evidence.in_sample_days:
        lines += [Reason("difference", difference(found)), Reason("break-even", break_even_text(run))]
        lines += [Reason("latency", latency_text(latency, run))] if latency else []
    if found.cause is Cause.PROFIT:
        lines.append(Reason("capacity", capacity_text(capacity)))
    days = (
        f"{counted(evidence.signals, 'signal')} came on {evidence.active_days:,} of {evidence.days:,} days."
    )
    return [
        line for line in (*lines, Reason("days", f"Days are the evidence, not signals: {days}")) if line.text
    ]


def tries(found: Assessment) -> list[Reason]:
    if found.trials == 1:
        return []
    text = f"{found.trials:,} settings have been tried on these bars, and the verdict allows for that."
    if found.label != found.cause.label:
        text += (
            f" Alone this one would be `{found.cause.label}`, but the best of so many does as well by luck."
        )
    return [Reason("tries", text)]


def lead_lag(found: Assessment, net: Estimate | None) -> list[Reason]:
    if net is None:
        return []
    luck = "" if found.evidence.is_significant(net) else ", which could be luck"
    text = (
        f"Plain lead-lag did better: a linear model made {percent(net.value)} against "
        f"{percent(found.account.net.total_return)}{luck}. It is the strategy `{LINEAR}`."
    )
    return [Reason("linear", text)]


def resting(review: dict[str, Any] | None) -> list[Reason]:
    """How limit orders chose among the signals."""
    if not review or review["fill_rate"] is None:
        return []

    def bps(key: str) -> str:
        return "nothing" if review[key] is None else f"{review[key]:+z,.2f} bp"

    text = (
        f"Limit orders filled {review['fill_rate']:.0%} of the signals, which earned {bps('filled_bps')} "
        f"each before costs. Market orders would have earned {bps('filled_at_market_bps')} on those, and "
        f"{bps('missed_at_market_bps')} on the ones that were missed."
    )
    return [Reason("resting", text)]


def holding(run: Simulation) -> list[Reason]:
    flows = {"Funding": run.net.funding, "Interest on shorts": -run.net.interest}
    least = 0.01 * abs(run.net.costs - run.net.interest)  # Less is noise beside the costs of trading.
    parts = [
        f"{name} came to {percent(money / run.net.capital)}."
        for name, money in flows.items()
        if money and abs(money) >= least
    ]
    return [Reason("holding", " ".join(parts))] * bool(parts)


def _ruled_out(found: Assessment) -> str:
    power = found.power
    if not any(power.detectable.values()):
        return f"It rules out no gain of any size. A round trip costs {power.round_trip_bps:,.1f} bp."
    return f"{detectable_text(power.detectable)} A round trip costs {power.round_trip_bps:,.1f} bp."


def _blind(found: Assessment) -> str:
    power = found.power
    days = f"{'Training on' if power.of_search else 'Trading'} about {counted(power.days, 'day')} would do"
    pairs = f", or naming {counted(power.pairs, 'pair')} in research.leaders and targets" * bool(power.pairs)
    return f"A gain of {ROUND_TRIPS} round trips could have been missed. {_ruled_out(found)} {days}{pairs}."


def causes(found: Assessment) -> list[str]:
    """Why a gain that the recorded prices show is not credited."""
    if found.cause is Cause.DATA_FAULT:
        return [f"These data cannot show that the profit is real. {fault}" for fault in found.data_faults]
    withheld = found.withheld if found.all_withheld and not found.disputed else []
    return [*(artefact.text for artefact in found.explanations), *withheld]


def _disputed(found: Assessment) -> str:
    assert found.disputed
    net, own = found.disputed.evidence.net, found.disputed is found.proof
    profit = f"a net return of {percent(net.value)} ({p_text(net.p_value)})"
    if own:
        return f"The data show {profit}, but cannot show that it could be had. {_proved(found.disputed)}"
    return (
        f"Taken at their word, the data show {profit}. They cannot show that it could have been had, so the "
        f"account did without it and made {percent(found.attainable.net.total_return)}."
    )


def _proved(proof: Proof) -> str:
    net, test = proof.proved.net, ""
    if net.value > 0:
        placebos = "" if proof.proved.beats_placebos else ", and no better than placebos"
        test = f" ({p_text(net.p_value)}{placebos})"
    return f"Without the prices and signals that are in doubt, the net return is {percent(net.value)}{test}."


def _forbidden_shorts(found: Assessment) -> list[str]:
    run = found.account
    sold = {r.target for window in run.windows if window.rules for r in window.rules.rules if r.direction < 0}
    barred = [
        name for name, own in run.tradables.items() if own.venue.shortable is False and not own.long_only
    ]
    names = [name for name in barred if name in sold] or barred * bool(run.shorts_dropped)
    advice = "If you can borrow them, set execution.shortable."
    return [f"It sells no short in {listed(names, 3)}. {advice}"] * bool(names)


def difference(found: Assessment) -> str:
    """Where the profit at the recorded prices went on attainable ones; empty if they are the same."""
    filled, attainable = found.as_filled, found.attainable
    gap = attainable.net.total_return - filled.net.total_return
    if abs(gap) < 5e-9:
        return ""
    gross = attainable.gross.total_return - filled.gross.total_return
    obstacles, why = attainable.net.obstacles, []
    if any(
        own.lag > stated.lag for own, stated in zip(attainable.instruments, filled.instruments, strict=True)
    ):
        why.append("waiting for a price formed after the signal")
    if dropped := obstacles.short_signals_dropped - filled.net.obstacles.short_signals_dropped:
        why.append(f"dropping {counted(dropped, 'short signal')}")
    if held := obstacles.exits_held_overnight:
        why.append(f"holding {counted(held, 'exit')} overnight under T+1")
    if cut := obstacles.orders_cut_by_volume - filled.net.obstacles.orders_cut_by_volume:
        why.append(f"cutting {counted(cut, 'order')} to the size on offer")
    parts = [f"{percent(gross)} from {' and '.join(why) or 'the prices that were on offer'}"] * (
        abs(gross) >= abs(gap) / 100
    )
    spread = (
        "a spread estimated from the bars"
        if estimated_spreads(attainable.offers, attainable.tradables)
        else "the spread"
    )
    parts += [f"{percent(gap - gross)} from costs, {spread} included"] * (abs(gap - gross) >= abs(gap) / 100)
    where = "At the recorded prices" if filled.execution.bars_to_fill else "At the trigger's close"
    return (
        f"{'As filled' if found.account is filled else where} the net return is "
        f"{percent(filled.net.total_return)}, and on attainable prices "
        f"{percent(attainable.net.total_return)}: {', and '.join(parts)}."
    )


def latency_text(latency: Latency, run: Simulation) -> str:
    def spelled(seconds: float) -> str:
        return format_duration(round(seconds * SECOND))

    cost = f"its round trip of {latency.round_trip_bps:,.2f} bp"
    if latency.pays_at is None:
        half = (
            f" Half of the gain has gone within {spelled(latency.half_gone_at)}."
            if latency.half_gone_at
            else ""
        )
        return (
            f"No latency is short enough: even at the trigger's close the mean signal earns less "
            f"than {cost}.{half}"
        )
    if latency.fails_at is None:
        return (
            f"Latency hardly matters: {spelled(latency.pays_at)} after the trigger a signal "
            f"still covers {cost}."
        )
    beat = f"The latency to beat is {spelled(latency.fails_at)}: by then a signal no longer covers {cost}."
    if latency.pays_at:
        return f"{beat} After {spelled(latency.pays_at)} it still does."
    return beat + " The gain may go much sooner, which only ticks can show." * (
        latency.fails_at * SECOND >= run.oos.bar_ns
    )


def capacity_text(capacity: float | None) -> str:
    if capacity is None:
        return "Without volumes, how much capital it could take is not known."
    return f"Impact and the size on offer limit it to a capital of about {float(f'{capacity:.2g}'):,.0f}."


def caveats(found: Assessment) -> list[str]:
    """What must be read together with the verdict."""
    simulation, evidence = found.as_filled, found.evidence
    lines, window = [], simulation.windows[0]
    if evidence.in_sample_days:
        lines.append(
            f"In-sample rules: {evidence.in_sample_days:,} of the "
            f"{counted(len(simulation.daily), 'day')} do not come after the rules' "
            "training window. The verdict leaves them out; the totals and charts do not."
        )
    elif window.fit is None and window.rules is not None and window.rules.train_end is None:
        lines.append(
            "The rules do not say what they were trained on. If these bars played any part in choosing "
            "them, this result is in-sample and proves nothing."
        )
    if evidence.idle_days:
        lines.append(
            f"On {evidence.idle_days:,} of the {counted(len(simulation.daily), 'day')} most rules could not "
            "fire, for want of bars. The verdict does not count those days, but keeps any profit or loss."
        )
    if not simulation.has_costs:
        lines.append("Costs are zero: with no fee, spread or slippage stated, the verdict cannot be `edge`.")
    elif free := found.symbols_without_costs:
        lines.append(
            f"Costs are zero for {listed(free)}. The verdict cannot be `edge` until they are stated."
        )
    if found.cause is Cause.RUIN or found.attainable.daily["net"].cumsum().min() < -0.99:
        lost = "all" if found.cause is Cause.RUIN else "nearly all"
        lines.append(f"The account lost {lost} its capital, which cut its trading short.")
    return lines + _assumed(found) if found.label == "edge" else lines


def _assumed(found: Assessment) -> list[str]:
    """What an edge takes on trust."""
    run, lines = found.attainable, []
    traded = sorted(set(found.proof.signals["target"]))
    if found.settings.assumed_costs or any(run.tradables[name].assumed_fees for name in traded):
        lines.append("The costs are assumed, not yours. Yours may leave no edge.")
    if vouched := [name for name in traded if run.tradables[name].trusted]:
        lines.append(
            f"It rests on your word that the prices of {listed(vouched, 3)} stood at the times that they "
            "bear (verdict.trusted_stamps)."
        )
    sized = dict(
        zip(run.oos.symbols, has_values(run.oos, "volume") | has_values(run.oos, "bid_size"), strict=True)
    )
    if any_size := [name for name in traded if not (sized[name] and run.tradables[name].venue.counts_size)]:
        lines.append(f"The data give no sizes for {listed(any_size, 3)}, so orders of any size were filled.")
    return lines


def _shortfall(found: Assessment) -> str | None:
    """The reason for a verdict that was reached without tests."""
    simulation, evidence = found.account, found.evidence
    if found.cause is Cause.RUIN:
        run = simulation if simulation.ruined else found.attainable
        time = format_time(run.oos.times.item(run.net.ruined_at or 0), run.oos.calendar.timezone)
        return (
            f"The {'' if run is simulation else 'attainable '}account's equity reached zero in the bar that "
            f"closed at {time}, counting that bar's worst prices. It trades nothing after that."
        )
    days, least = counted(evidence.days, "out-of-sample trading day"), evidence.settings.min_days
    if evidence.cause is Cause.FEW_DAYS:
        advice = "Give later data." if evidence.in_sample_days else "Give more data, or train on fewer days."
        if simulation.windows[0].start == 0 and not evidence.in_sample_days:
            advice = "Give more data."
        if evidence.idle_days:
            advice = "Give the bars that are missing, or leave those symbols out with data.symbols."
        return f"A verdict needs {least} days (verdict.min_days), and this run has {days}. {advice}"
    if evidence.cause is Cause.UNTESTED:
        return (
            f"For {evidence.days - evidence.searched_days} of the {days} the training window held too "
            "little to test any pair. See the warnings, and train on more days."
        )
    if evidence.cause not in (Cause.NO_RULES, Cause.RARE_SIGNALS):
        return None
    if simulation.strategy.name == EXPECTED_GAIN and simulation.has_rules:
        if not evidence.signals and evidence.cause is Cause.NO_RULES:
            return (
                "Rules were found, but none of their signals were expected to cover their costs, so it "
                f"traded nothing in {days}. Staying flat is then the right result."
            )
        if targets := sorted(set(found.proof.signals["target"])):
            return (
                f"Rules were found, but only {counted(evidence.signals, 'signal')} promised to cover the "
                f"costs, in {listed(targets, 3)}, on {evidence.active_days} of {days}. What so few days "
                "earned is no evidence."
            )
    if not evidence.armed_days and not evidence.signals:
        if simulation.windows[0].fit is None:
            return f"The rule set holds no rules, so nothing was traded in {days}."
        if found.all_withheld:
            return f"No training window gave a rule that could be relied on, so nothing was traded in {days}."
        rule = "a rule" + " that paid its costs" * simulation.strategy.cost_aware
        rule = "a forecast that could cover its costs" if simulation.strategy.name == LINEAR else rule
        return (
            f"No training window gave {rule} ({counted(len(simulation.windows), 'fit')}), so "
            f"nothing was traded in {days}."
        )
    fired = f"signals came on {evidence.active_days}, and a test needs {evidence.settings.min_active_days}"
    if evidence.cause is Cause.NO_RULES:
        return f"Most fits found nothing. Rules were in force on {evidence.armed_days} of {days}; {fired}."
    return f"Of {days}, {fired}."


def _returns(simulation: Simulation, evidence: Evidence) -> str:
    def finding(name: str, estimate: Estimate) -> str:
        subject = f"The attainable {name} return of {percent(estimate.value)}" + " out of sample" * bool(
            evidence.in_sample_days
        )
        if estimate.value <= 0:
            return f"{subject} is no profit."
        outcome = "is significant" if evidence.is_significant(estimate) else "could be luck"
        interval = f", {coverage(evidence)} interval {percent(estimate.low)} to {percent(estimate.high)}"
        return f"{subject} {outcome} ({p_text(estimate.p_value)}{interval * estimate.bounded})."

    if evidence.is_significant(evidence.net) or not simulation.has_costs:
        return finding("net", evidence.net)
    return f"{finding('net', evidence.net)} {finding('gross', evidence.gross)}"


def _baseline(evidence: Evidence) -> str:
    excess, gap = evidence.excess, percent(evidence.excess.value).lstrip("+-")
    if excess.value <= 0:
        return f"It trailed holding the assets in equal amounts by {gap}."
    outcome = "is significant" if evidence.is_significant(excess) else "could be luck"
    return (
        f"It beat holding the assets in equal amounts by {gap}, which {outcome} ({p_text(excess.p_value)})."
    )


def _placebos(evidence: Evidence) -> str:
    if evidence.mistimed is None or evidence.rewired is None:
        return "No signal could be traded, so none was set against placebos."
    worst = max(evidence.mistimed.p_value, evidence.rewired.p_value)
    return (
        f"The signals beat {evidence.mistimed.beaten:,} of {evidence.settings.placebos:,} "
        f"placebo rule sets with random timing and {evidence.rewired.beaten:,} with random targets"
        f"{'' if evidence.beats_placebos else ', which is not enough'} ({p_text(worst)})."
    )


def break_even_text(run: Simulation) -> str:
    if (break_even := run.break_even_bps) is None or break_even <= 0:
        return ""
    return f"It breaks even at {break_even:,.2f} bp a side, and paid {run.paid_bps:,.2f}."
