"""Markets that close at different times: each behaves as it does alone, in a backtest and on paper."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from support.accounts import account
from support.loops import Live
from support.markets import rule_set
from tailedge.core.bars import Bars
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.mixed_rows import aligned_returns, last_closes
from tailedge.core.time import from_index
from tailedge.feeds.clean._resample import overlay
from tailedge.research.rules.rule_set import Rule
from tailedge.signals.engine import Engine, EngineState, Signaller, engine_rows
from tailedge.signals.live.store.checkpoint import pack, unpack
from tailedge.strategies.settings import StrategySettings

pytestmark = pytest.mark.slow

WEEKDAYS = pd.bdate_range("2024-01-08", periods=40, tz="UTC")
EVERY_DAY = pd.date_range("2024-01-08", periods=56, tz="UTC")
HOURS = [15.5, 16.5, 17.5, 18.5, 19.5, 20.5, 21]
LAYOUTS = {
    "dates": (24, "mon-fri 00:00-24:00", [24], [24]),
    "daily closes": (24, "14:30-21:00", [21], [24]),
    "hours": (1, "14:30-21:00", HOURS, range(1, 25)),
}


def market(symbols, days, clocks, bar, calendar, seed):
    times = pd.DatetimeIndex([day + timedelta(hours=clock) for day in days for clock in clocks])
    rng = np.random.default_rng(seed)
    times = times[rng.random(len(times)) > 0.05]
    close = 100 * np.exp(rng.normal(0, 0.01, (len(times), len(symbols))).cumsum(axis=0))
    ratio = np.where(rng.random(close.shape) < 0.05, 2.0, np.nan)
    close /= np.nancumprod(ratio, axis=0)
    bar, calendar = timedelta(hours=bar), resolve_calendar(calendar, "UTC")
    return Bars(from_index(times), symbols, close, bar, calendar, open=close * 1.001, share_ratio=ratio)


@pytest.fixture(params=LAYOUTS)
def markets(request):
    """Two shares alone, and with a coin."""
    bar, sessions, share_closes, coin_closes = LAYOUTS[request.param]
    days = slice(None if bar == 24 else 10)
    shares = market(("A", "B"), WEEKDAYS[days], share_closes, bar, sessions, 1)
    coin = market(("COIN",), EVERY_DAY[days], coin_closes, bar, "24x7", 2)
    calendar = MixedCalendar([Member(bars.calendar, bars.symbols) for bars in (shares, coin)])
    return shares, replace(overlay([shares, coin]), calendar=calendar)


def rules_for(pairs):
    return rule_set(*(Rule(leader, "up", 0.003, target, 1) for leader, target in pairs))


def served(backtest, pairs):
    return Live(backtest.bars, backtest.strategy, backtest.execution, rules=rules_for(pairs)).play(
        backtest.bars
    )


def simulated(bars, pairs, hold=1, **execution):
    strategy = StrategySettings(hold=hold, max_gross=10)
    blank = account(bars, strategy=strategy, **execution)
    engine = Engine(bars.symbols, bars.bar, bars.calendar, strategy, delay=blank.execution.bars_to_fill)
    engine.set_rules(rules_for(pairs))
    steps = list(engine.run(bars))
    return replace(blank, signals=[signal for step in steps for signal in step.signals]), steps


def fills(simulation):
    found = simulation.net.fills
    return list(zip(simulation.bars.times[found["row"]], found["amount"], found["price"], strict=True))


@pytest.mark.parametrize("how", [{}, {"hold": 3}, {"delay": 1}, {"hold": 2, "fill": "next_open"}])
def test_adding_a_coin_changes_no_return_signal_weight_or_fill_of_the_shares(markets, how):
    shares, both = markets

    (alone, its_steps), (mixed, steps) = (simulated(bars, [("A", "B")], **how) for bars in markets)

    np.testing.assert_array_equal(both.returns()[np.isin(both.times, shares.times), :2], shares.returns())
    assert len(alone.signals) > 5
    assert steps == its_steps
    assert fills(mixed) == fills(alone)


def test_a_coin_never_trades_a_share_at_a_close_before_its_own(markets):
    _, both = markets
    triggers = both.times[both.returns()[:, 2] > 0.003]
    closes = both.times[both.close[:, 1] > 0]

    signals = simulated(both, [("COIN", "B")])[0].signals

    assert len(signals) > 5
    if both.bar == timedelta(days=1):
        following = closes.searchsorted(triggers, "right")
        assert [signal.time for signal in signals] == closes[following[following < len(closes)]].tolist()
    else:
        assert {signal.time for signal in signals} <= set(triggers + both.bar_ns // 2)


@pytest.mark.parametrize("how", [{}, {"hold": 3, "delay": 2}, {"hold": 2, "fill": "next_open"}])
def test_paper_account_and_published_target_follow_the_backtest(markets, how):
    _, both = markets
    pairs = [("A", "B"), ("COIN", "A"), ("B", "COIN")]
    backtest, steps = simulated(both, pairs, fee_per_lot=0.1, **how)
    changes, equity = {step.time: step for step in steps}, []

    for live in served(backtest, pairs):
        equity.append(10_000 + live.paper.profit)
        assert live.time not in changes or live.targets == changes[live.time].weights

    assert equity == pytest.approx(backtest.net.equity)


def test_the_engine_sees_the_returns_that_the_fit_does(markets):
    _, both = markets
    seen = []

    class Watcher:
        def on_bar(self, bar):
            seen.append(bar.returns)

    list(Engine(both.symbols, both.bar, both.calendar, strategy=Watcher()).run(both))
    rows, aligned = aligned_returns(both)

    np.testing.assert_allclose(seen, both.returns())
    assert np.nanmax(np.abs(seen)) < 0.05
    assert np.isfinite(aligned).sum() == np.isfinite(seen).sum()
    assert np.isfinite(aligned[:-1, 0] + aligned[1:, 1]).sum() > np.isfinite(aligned[:, 0]).sum() / 2
    assert rows[-1] == len(both) - 1
    assert np.isfinite(last_closes(both).close).any(axis=0).all()


def test_an_engine_that_is_saved_and_loaded_at_every_bar_keeps_its_clocks_and_waiting_intents(markets):
    _, both = markets
    pairs = [("A", "B"), ("COIN", "A")]
    backtest, _ = simulated(both.rows(0, 60), pairs, hold=2)
    engine, resumed = None, []

    for time, fields in engine_rows(backtest.bars):
        before, engine = engine, Signaller(both.symbols, both.bar, both.calendar, backtest.strategy)
        engine.set_rules(rules_for(pairs))
        if before:
            engine.load(unpack(pack(before.save()), EngineState))
        resumed += engine.signals(time, fields, trade=True)

    assert resumed == backtest.signals


def test_a_service_that_restarts_at_every_bar_keeps_each_markets_holds(markets):
    pairs = [("A", "B"), ("COIN", "A")]
    backtest, steps = simulated(markets[1].rows(0, 60), pairs, hold=2)
    changes = {step.time: step.weights for step in steps}

    for live in served(backtest, pairs):
        assert live.targets == changes.get(live.time, live.targets)
        live.restart()

    assert live.paper.profit == pytest.approx(backtest.net.profit)
