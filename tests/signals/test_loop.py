"""One loop: the backtest, the paper account, the published target and the array form all agree."""

from dataclasses import replace

import numpy as np
import pytest

from support.accounts import faulty_market
from support.loops import Live
from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.walk_forward._ledger import settle
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.research import RuleSet
from tailedge.research.rules.basket import Hedge
from tailedge.strategies.settings import StrategySettings

pytestmark = pytest.mark.slow


def seeds(some):
    """Two thirds of them wait for `make test-heavy`."""
    return [
        pytest.param(seed, marks=[pytest.mark.heavy] * (3 * at >= len(some))) for at, seed in enumerate(some)
    ]


SEEDS = seeds(range(80))
ROWS = 150


def drawn(seed):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    bars = faulty_market(rng, ROWS)
    opens = one_of(bars.open, bars.open, np.roll(bars.close, 1, axis=0))
    spread = bars.close * rng.uniform(0, 0.01, bars.close.shape) * (rng.random(bars.close.shape) < 0.9)
    bars = replace(
        bars, open=opens, high=bars.close + spread, low=bars.close - spread, late_bid=None, late_ask=None
    )
    mixed = MixedCalendar([Member(AlwaysOpen(), ("a", "b")), Member(resolve_calendar("24x7"), ("c",))])
    bars = replace(bars, **one_of({}, {}, {"calendar": mixed}, {"symbols": ("600000.SH", "b", "c")}))
    strategy = StrategySettings(name="support.loops:Dice", params={"seed": seed}, max_gross=one_of(0.3, 1))
    execution = ExecutionSettings(
        fill=one_of("attainable", "attainable", "close", "next_open"),
        delay=one_of(0, 0, 1, 3),
        long_only=one_of(False, False, True),
        t_plus_1=one_of(False, False, True),
        leverage=one_of(1, 0.25, 4, 25),
        whole_lots=one_of(False, True),
        multiplier=5,
        max_participation=one_of(None, None, 1),
        fee_bps=2,
        close_today_fee_bps=one_of(None, 7),
        slippage_bps=one_of(0, 3),
        impact=one_of(0, 0, 0.01),
    )
    foreign = {"account_currency": "USD", "products": {"b": {"currency": "JPY", "min_fee": 30}}}
    terms = one_of({}, {}, foreign | {"rates": {"JPY": 0.2}}, {"products": {"b": {"kind": "inverse"}}})
    execution = ExecutionSettings(**execution.model_dump() | terms | {"volume_unit": one_of(1e3, 1e9)})
    if not terms and bars.symbols[0] == "a" and not bars.calendar.is_mixed:
        bars = replace(bars, symbols=one_of(bars.symbols, ("USDJPY", "EURJPY", "^INDEX")))
    rules = None
    if seed % 2:
        bars, strategy, execution, rules = with_every_order_and_cost(bars, strategy, execution, rng, one_of)
    risk = RiskSettings(**one_of({}, {}, {"daily_loss_limit": 0.01}, {"max_drawdown": 0.02, "cool_down": 1}))
    run = simulate(bars, [Window(0, 0, ROWS, rules)], strategy, execution, risk=risk)
    return run, Live(bars, strategy, execution, risk, rules), set(rng.integers(ROWS, size=4).tolist())


def with_every_order_and_cost(bars, strategy, execution, rng, one_of):
    shape = bars.close.shape
    fields = {"funding_rate": rng.choice([0, 0, 1e-3, -2e-3, np.nan], shape)} if one_of(False, True) else {}
    if bars.bid is not None and one_of(False, True):
        # As from ticks. Trades often come at just the last quote, where only the queue decides.
        for name, quote, side in (("hit", bars.bid, -1), ("lift", bars.ask, 1)):
            fields[f"{name}_price"] = np.roll(quote, 1, axis=0) * (
                1 + side * rng.choice([-1e-3, 0, 0, 1e-3], shape)
            )
            fields[f"{name}_volume"] = rng.integers(0, 20, shape).astype(float)
        fields |= {name: rng.integers(1, 20, shape).astype(float) for name in ("bid_size", "ask_size")}
    terms = {
        "order": one_of("market", "limit", "limit"),
        "limit_ttl": one_of(1, 2, 5),
        "limit_offset_bps": one_of(0, 0, 20),
        "unfilled_entry": one_of("cancel", "market"),
        "unfilled_exit": one_of("market", "replace"),
        "maker_fee_bps": one_of(None, -1),
        "borrow_rate": one_of(None, 5),
    }
    hedge, rules = one_of(None, None, bars.symbols[1]), None
    if hedge:
        rules = RuleSet(
            "hedged", (), hedge=Hedge(symbol=hedge, betas={bars.symbols[0]: 0.8, bars.symbols[2]: -0.3})
        )
    strategy = strategy.model_copy(
        update={"name": one_of(strategy.name, "support.loops:Guarded"), "hedge": hedge}
    )
    return replace(bars, **fields), strategy, ExecutionSettings(**execution.model_dump() | terms), rules


def positions_of(ledger):
    """The value held in each symbol at each close."""
    units = np.zeros(ledger.marks.shape)
    for row, column, position in ledger.fills[["row", "column", "position"]].tolist():
        units[row:, column] = position
    return np.nan_to_num(units * ledger.marks)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_paper_account_is_the_backtests_through_restarts_and_idle_edits(seed):
    run, live, restarts = drawn(seed)
    expected = positions_of(run.net)

    for row, _ in enumerate(live.play(run.bars)):
        held = [live.paper.positions.get(symbol, 0) for symbol in run.bars.symbols]
        assert held == pytest.approx(expected[row], abs=1e-4), row
        assert 1e6 + live.paper.profit == pytest.approx(run.net.equity[row], abs=1e-4)
        if row in restarts:
            live.restart()
            if not run.net.ruined_at:
                live.edit(run.execution.model_copy(update={"paper_accounting": True}))

    assert live.signals == (run.as_given or run.signals)
    assert len(run.net.fills) or run.execution.whole_lots
    assert live.paper.baseline_return == pytest.approx(run.baseline.total_return)
    assert (live.paper.costs, live.paper.funding) == pytest.approx((run.net.costs, run.net.funding))
    assert Valuation(run.net).equity == pytest.approx(run.net.equity, abs=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_known_signals_give_the_loops_account_again(seed):
    run, *_ = drawn(seed)

    again = settle(run.offers, run.signals, run.strategy)

    np.testing.assert_array_equal(np.sort(again.fills), np.sort(run.net.fills))
    assert again.ruined_at == run.net.ruined_at
    assert run.signal_profits.sum() == pytest.approx(run.gross.total_return)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_account_holds_the_published_target_whenever_no_order_waits(seed):
    run, live, edits = drawn(seed)
    other = run.execution.model_copy(
        update={"leverage": 0.5, "long_only": True, "capital": 2e6, "fee_bps": 1}
    )
    executions, compared = [run.execution, other], 0

    for row, _ in enumerate(live.play(run.bars)):
        if row in edits:
            executions.reverse()
            live.edit(executions[0])
        book, tape = live.trading.loop.book, live.trading.tape
        account = book.account.state
        waiting = {
            order.symbol for order in (*account.placed, *account.working.values())
        } | book.locked.keys()
        for symbol, column in tape.columns.items():
            weight = live.targets.get(symbol, 0)
            assert weight >= 0 or not tape.instrument(column).long_only or symbol in book.locked
            # A limit order that was missed leaves the account short of its target.
            if symbol not in waiting and run.execution.order == "market":
                compared += 1
                assert account.weights.get(column, 0) == pytest.approx(weight)
                assert account.positions.get(column, 0) * weight > 0 or column not in account.positions

    assert compared or run.execution.order == "limit"


@pytest.mark.parametrize("seed", SEEDS)
def test_each_signal_earns_live_what_the_array_form_gives_it(seed):
    run, live, _ = drawn(seed)
    last = run.net.ruined_at or ROWS
    plain = [signal._replace(stop=None, take_profit=None) for signal in run.signals]
    run = run.filled({"order": "market"}, signals=plain, as_given=run.as_given or run.signals)
    left = run.offers.trades(*run.offers.batch(plain)).exit.rows

    list(live.play(run.bars.rows(stop=last)))

    ended = np.flatnonzero((left < last) & ~np.isnan(run.outcomes.gross))
    expected = sorted((run.as_given[at][:8], run.outcomes.gross[at]) for at in ended)
    finished = sorted((signal[:8], gain) for signal, gain in live.finished)
    assert finished == [(signal, pytest.approx(gain, abs=1e-12)) for signal, gain in expected]


@pytest.mark.parametrize("seed", seeds(range(1, 160, 2)))
def test_a_signal_alone_in_an_account_earns_and_pays_what_the_array_form_gives_it(seed):
    run, *_ = drawn(seed)
    plain = {
        "leverage": 1e-6,
        "min_fee": 0,
        "whole_lots": False,
        "impact": 0,
        "borrow_rate": None,
        "max_participation": None,
    }
    plain |= {"volume_unit": 1e12, "products": {}, "rates": {}}
    bars = replace(run.bars, funding_rate=None)
    signals = [signal._replace(beta=0.0) for signal in run.signals]
    execution = run.execution.model_copy(update=plain)
    run = replace(run, bars=bars, execution=execution, strategy=StrategySettings())
    gross, costs = run.offers.outcomes(signals)

    for signal, gain, cost in zip(signals, gross, costs, strict=True):
        ledger = settle(run.offers, [signal], run.strategy)
        if not len(ledger.fills) or ledger.fills["row"][0] == ROWS - 1:
            assert np.isnan(gain), signal
        elif not run.instruments[ledger.fills["column"][0]].rate:  # The array form converts no currency.
            stake = abs(ledger.fills["amount"][0]) * ledger.fills["mid"][0]
            found = ledger.gains.sum() / stake, ledger.costs / stake
            assert found == pytest.approx((gain, cost), abs=1e-9), signal
