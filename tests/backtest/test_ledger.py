"""vectorbt, and the paper account, against a literal ledger that shares no code with either."""

import sys
from dataclasses import replace
from itertools import compress
from math import floor, isfinite, log, nan

import numpy as np
import pandas as pd
import pytest
from numba.extending import is_jitted

from support.accounts import account, buy, random_account, sell
from support.loops import Live
from support.markets import closes
from tailedge.backtest import _vectorbt
from tailedge.backtest._portfolio import Valuation, portfolio
from tailedge.core.calendars.base import AlwaysOpen

pytestmark = pytest.mark.slow

HOUR = 3600 * 10**9


def wanted_weights(run, time):
    lag = run.execution.delay + (run.execution.fill == "next_open")
    weights = np.zeros(3)
    for signal in run.signals:
        if lag <= (time - signal.time) // HOUR < lag + signal.hold:
            weights["abc".index(signal.target)] += signal.direction * signal.weight
    weights = np.clip(weights.round(12), -run.strategy.max_weight, run.strategy.max_weight)
    return weights * min(1, run.strategy.max_gross / (np.abs(weights).sum() or 1))


def offer(run, row, column, moved):
    """Mid, bid and ask for an order on this bar, or None. Of a quote, only the ask is ever missing alone."""
    bars, settings, at = run.bars, run.execution, (row, column)
    if bars.volume[at] == 0 and not moved:
        return None
    mid, bid, ask = bars.close[at], bars.bid[at], bars.ask[at]
    quoted = np.isfinite(bars.bid[: row + 1, column]).any()
    if settings.latency_ms:
        bid, ask, quoted = bars.late_bid[at], bars.late_ask[at], True
        mid = (bid + ask) / 2
    elif settings.fill == "next_open":
        mid = nan if bars.roll[at] else bars.open[at]
        if row and isfinite(bars.bid[row - 1, column]):
            bid, ask = bars.bid[row - 1, column], bars.ask[row - 1, column]
    if not isfinite(mid) or (quoted and (bid >= ask or not isfinite(bid))):
        return None
    below = above = settings.spread_ticks * settings.tick / 2
    if quoted and settings.cross_spread and settings.fill == "close":
        below, above = mid - bid, ask - mid
    elif quoted and settings.cross_spread and isfinite(ask):
        below = above = (ask - bid) / 2
    if quoted and not isfinite(ask):
        above = nan
    slippage = settings.slippage_bps / 1e4
    return mid, (mid - below) * (1 - slippage), (mid + above) * (1 + slippage)


def literal_equity(run):
    """Real prices and daily settlement, as a futures broker keeps an account. It holds no cash or marks."""
    bars, settings = run.bars, run.execution
    today_bps = settings.fee_bps if settings.close_today_fee_bps is None else settings.close_today_fee_bps
    gains = np.zeros(bars.close.shape)
    for column in range(3):
        units = opened_today = traded_weight = 0.0
        last, rolling, day, open_jumps = nan, False, None, []
        for row, time in enumerate(bars.times.tolist()):
            if day != (day := (time - 1) // (24 * HOUR)):
                opened_today = 0.0
            close, rolling = bars.close[row, column], rolling or bars.roll[row, column]
            if not isfinite(close):
                continue
            jump = nan if rolling else bars.scale_jump[row, column]
            if rolling and isfinite(last):
                units, opened_today, last = units * last / close, opened_today * last / close, close
            moved = isfinite(last) and close != pytest.approx(last * np.nan_to_num(jump, nan=1), rel=1e-12)
            if bars.roll[row, column]:  # The new contract's own move counts as a jump does.
                jump = close / bars.open[row, column]
                last /= jump
                units, opened_today = units * jump, opened_today * jump
            if isfinite(jump):
                # It is a split if a real move would pay. One that takes the last back joins it.
                joined, lost = jump, 1.0
                if open_jumps and abs(log(jump * open_jumps[-1])) < abs(log(open_jumps[-1])) / 4:
                    joined = jump * (earlier := open_jumps.pop())
                    lost /= earlier if (earlier - 1) * units < 0 else 1
                open_jumps.append(joined)
                lost *= joined if (joined - 1) * units < 0 else 1
                units, opened_today, last = (
                    units * lost / jump,
                    opened_today * lost / jump,
                    last * jump / lost,
                )
            gains[row, column] = units * (close - last) if units else 0.0
            last, rolling = close, False

            weight = wanted_weights(run, time)[column]
            if weight == pytest.approx(traded_weight) or not (found := offer(run, row, column, moved)):
                continue
            mid, bid, ask = found
            target = weight * settings.capital * settings.leverage / mid
            if target > units and not isfinite(ask):
                continue
            traded_weight = weight
            if settings.whole_lots:
                target = np.sign(target) * floor(abs(target) / settings.multiplier) * settings.multiplier
            change = target - units
            if change >= 0 and not isfinite(ask):
                continue
            closing = min(abs(change), abs(units)) if change * units < 0 else 0.0
            closing_today = min(closing, opened_today)
            opened_today += abs(change) - closing - closing_today
            price = ask if change > 0 else bid
            fee = ((abs(change) - closing_today) * settings.fee_bps + closing_today * today_bps) * price / 1e4
            fee += abs(change) / settings.multiplier * settings.fee_per_lot
            gains[row, column] += change * (close - price) - fee
            if abs(change) - closing > 1e-8 * abs(target):
                open_jumps = []
            units = target
    return settings.capital + gains.sum(axis=1).cumsum()


@pytest.mark.parametrize("seed", range(40))
def test_vectorbt_matches_a_literal_ledger_at_every_bar(seed):
    run = random_account(seed)
    valuation, expected = Valuation(run.net), literal_equity(run)

    assert len(run.net.fills) > 30
    np.testing.assert_allclose(valuation.equity, expected, rtol=1e-9)
    assert valuation.trades()["profit"].sum() == pytest.approx(expected[-1] - 1e6)
    assert run.net.daily.sum() == pytest.approx(expected[-1] / 1e6 - 1)
    assert run.signal_profits.sum() == pytest.approx(run.gross.total_return)
    assert run.gross.profit - run.net.costs == pytest.approx(run.net.profit)


def test_the_whole_portfolio_equals_its_blocks(monkeypatch):
    monkeypatch.setattr(_vectorbt, "_CELLS_PER_BLOCK", 1)
    run = random_account(1, leverage=20)

    for ledger in (run.net, run.baseline):
        whole = portfolio(ledger)
        np.testing.assert_allclose(whole.value(), Valuation(ledger).equity, rtol=1e-10)
        assert whole.wrapper.index.equals(run.bars.index)


def test_the_portfolio_has_the_orders_of_a_plain_from_orders_with_shared_cash():
    import vectorbt as vbt

    ledger = random_account(5, leverage=1).net
    size, price, fees = np.full((3, *ledger.marks.shape), np.nan)
    at = ledger.fills["row"], ledger.fills["column"]
    size[at], price[at], fees[at] = (ledger.fills[name] for name in ("amount", "price", "fees"))

    plain = vbt.Portfolio.from_orders(
        ledger.marks.copy(), size, price=price, fixed_fees=fees, init_cash=1e6, cash_sharing=True
    )

    ours = portfolio(ledger).order_records
    pd.testing.assert_frame_equal(pd.DataFrame(ours), pd.DataFrame(plain.order_records))


def test_a_users_vectorbt_settings_change_no_fill():
    import vectorbt as vbt

    run = random_account(2)
    vbt.settings.portfolio.update(fees=0.01, slippage=0.01, size_granularity=1000.0)
    try:
        np.testing.assert_allclose(Valuation(run.net).equity, literal_equity(run), rtol=1e-9)
    finally:
        vbt.settings.portfolio.reset()


def test_vectorbt_compiles_nothing_whatever_the_shape():
    def compiled():
        modules = [module for name, module in sys.modules.copy().items() if name.startswith("vectorbt.")]
        kernels = [item for module in modules for item in vars(module).values() if is_jitted(item)]
        return sum(len(kernel.signatures) for kernel in kernels)

    before = compiled()
    for run in (random_account(0), account(closes(a=[1])), account(closes(a=[1, 2]), buy(0), capital=5)):
        valuation = Valuation(run.net)
        assert valuation.equity[-1] == pytest.approx(
            run.execution.capital + valuation.trades()["profit"].sum()
        )

    assert compiled() == before


def replay(run):
    return Live.of(run).play(run.bars)


def with_live_fields(run):
    """A live feed has no quotes from after the close, and the engine gives no signal without a price."""
    rows, columns, _ = run.history.locate(run.signals)
    signals = list(compress(run.signals, run.bars.close[rows, columns] > 0))
    return run.filled({"latency_ms": None}, signals=signals)


def assert_paper_equals(run):
    equity = [1e6 + (live := stepped).paper.profit for stepped in replay(run)]

    np.testing.assert_allclose(equity, Valuation(run.net).equity, rtol=1e-9, atol=1e-3)
    obstacles = replace(run.net.obstacles, entries_without_equity=0)  # Live, ruin ends the signals.
    assert live.trading.loop.book.account.state.obstacles == obstacles
    return live.paper


@pytest.mark.parametrize("seed", range(30))
def test_paper_trading_earns_what_the_backtest_earns(seed):
    run = with_live_fields(random_account(seed, margin=(None, 0.2)[seed % 2], leverage=(1, 20, 20)[seed % 3]))

    paper = assert_paper_equals(run)

    assert paper.costs == pytest.approx(run.net.costs)
    assert paper.day_profit == pytest.approx(run.net.daily[-1] * 1e6, abs=1e-6)
    assert paper.baseline_return == pytest.approx(run.baseline.total_return)


@pytest.mark.parametrize("seed", range(10))
def test_paper_rule_gains_are_the_backtests_signal_returns(seed):
    run = with_live_fields(random_account(seed))
    run = replace(run, signals=[signal for signal in run.signals if signal.time <= run.bars.times[90]])
    frame = pd.DataFrame(run.signals).assign(bps=run.signal_returns * 1e4).dropna(subset="bps")
    expected = frame.groupby(["leader", "side", "target", "direction", "hold"])["bps"].agg(["size", "mean"])

    *_, live = replay(run)

    assert live.paper.gains == {key: pytest.approx(tuple(row)) for key, row in expected.iterrows()}


def test_a_pause_closes_the_paper_positions_and_drops_the_orders_still_due():
    run = random_account(3, delay=3)

    positions = []
    for live in replay(run):
        positions.append(live.paper.positions)
        if len(positions) == 60:
            live.record("pause")

    assert any(positions[55:60])
    assert not any(positions[70:])


def test_a_symbol_that_joins_later_can_be_traded_on_paper():
    run = account(closes(a=[10, 10], b=[None, 20]), sell(1, "b"))
    alone = replace(run, bars=run.bars.select(["a"]).rows(0, 1))

    [live] = replay(alone)
    live.record("symbols", symbols=run.bars.symbols)
    list(live.play(run.bars.rows(1, 2)))

    assert live.paper.positions == pytest.approx({"b": -1000})


@pytest.mark.parametrize("seed", range(12))
def test_paper_trading_follows_the_venues_rules_as_the_backtest_does(seed):
    rules = {"t_plus_1": seed % 2, "long_only": seed % 3 == 0, "stamp_duty_bps": 5, "impact": 0.5}
    run = random_account(seed, **rules, max_participation=(None, 0.5)[seed // 6], latency_ms=None)
    bars, rng = run.bars, np.random.default_rng(seed)
    flat = rng.random(bars.close.shape) < 0.5
    venue = {
        "calendar": AlwaysOpen("Asia/Shanghai"),
        "high": np.where(flat, bars.close, bars.close * 1.01),
        "low": bars.close,
        "suspended": rng.random(flat.shape) < 0.05,
        "volume": np.where(rng.random(flat.shape) < 0.1, np.nan, bars.volume * 100),
    }
    run = with_live_fields(replace(run, bars=replace(bars, **venue)))

    assert_paper_equals(run)
    assert len(run.net.fills) > 10
