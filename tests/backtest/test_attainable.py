"""Which prices the attainable account takes, and what the verdict then says of timing and size."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from support.accounts import account, buy, random_account, sell
from support.markets import closes, rule_set
from support.verdicts import FOLLOW, QUICK, judge, market, noise, planted, quoted, traded
from tailedge import run_backtest
from tailedge.backtest.verdict._assessment import assess
from tailedge.core.calendars.base import ChinaDaySessions
from tailedge.execution.attainable import prices_of
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.feeds.habits import learn
from tailedge.research.rules.rule_set import Rule

pytestmark = pytest.mark.slow


def simulated(**settings):
    return simulate_market(SimulationSettings(**{"assets": 2, "days": 5, "pairs": 0} | settings)).bars


@pytest.mark.parametrize(
    ("recording", "execution", "kind", "lag"),
    [
        ({"prices": "quotes"}, {}, "quotes", 0),
        ({"prices": "quotes"}, {"delay": 2}, "quotes", 2),
        ({"prices": "quotes"}, {"latency_ms": 50}, "late quotes", 0),
        ({"prices": "trades"}, {}, "opens", 1),
        ({"prices": "trades", "zero_share": 0.9}, {}, "opens", 1),
        ({"prices": "trades"}, {"delay": 1}, "closes", 1),
        ({"prices": "trades"}, {"delay": 1, "fill": "next_open"}, "opens", 2),
        ({"prices": "trades", "artefact": "copied_opens"}, {"fill": "next_open"}, "closes", 1),
        ({"prices": "closes"}, {}, "closes", 1),
    ],
)
def test_each_kind_of_data_fills_on_its_first_price_after_the_signal(recording, execution, kind, lag):
    offers = Offers(PriceHistory(simulated(**recording)), ExecutionSettings(**execution), on_offer=True)
    instrument, _ = offers.instruments

    assert (prices_of(instrument), instrument.lag) == (kind, lag)


def test_opens_that_were_copied_for_part_of_the_time_are_not_trusted():
    bars = simulated(prices="trades")
    bars.open[1:900, 0] = bars.close[:899, 0]

    assert learn(bars).real_opens[-1].tolist() == [False, True]


def test_symbols_of_one_market_each_take_their_own_best_price():
    nan, price = np.nan, [100, 102, 104, 108] * 2
    bars = replace(
        closes(a=price, b=price, c=price, start="2024-03-01 06:00Z", bar=6 * 3600),
        bid=np.array([[close - 1, nan, nan] for close in price]),
        ask=np.array([[close + 1, nan, nan] for close in price]),
        open=np.array([[nan, opened, nan] for opened in [99, 101, 103, 105] * 2]),
    )
    wishes = [buy(row, name) for row in (0, 4) for name in "abc"]

    fills = account(bars, *wishes, fill="attainable", spread_ticks=1, tick=0.5).net.fills

    first_day, second_day = (np.sort(day, order=["column", "row"])["price"] for day in np.split(fills, 2))
    # No earlier day has shown that b's opens are real.
    assert first_day.tolist() == [101, 101, 102.25, 103.75, 102.25, 103.75]
    assert second_day.tolist() == [101, 101, 101.25, 102.75, 102.25, 103.75]


def test_with_closes_alone_a_repeated_price_is_not_known_to_be_a_trade():
    run = account(closes(a=[99, 100, 100, 110, 111]), buy(1))

    assert len(assess(run, QUICK).attainable.net.fills) == 0


def test_a_signal_whose_later_fill_would_cross_the_break_is_left_out():
    bars = closes(a=[100, 101, 102], start="2024-03-01 10:14:00+08:00", calendar=ChinaDaySessions())

    assert assess(account(bars, buy(0), buy(1)), QUICK).attainable.taken.tolist() == [True, False]


def test_the_spread_is_estimated_from_the_bounce_and_is_at_least_a_tick():
    bars = market(noise(200))
    sides = np.random.default_rng(1).choice([-1, 1], bars.close.shape)
    bouncing, ticking = replace(bars, close=bars.close * (1 + 0.001 * sides)), np.arange(201, 251) / 2

    assert learn(bouncing).spread[-1, 0] == pytest.approx(0.002, rel=0.1)
    assert learn(bars).spread[-1, 0] < 1e-5
    assert learn(closes(a=ticking)).spread[-1, 0] == pytest.approx(0.5 / 125)


@pytest.mark.parametrize(("day", "duty"), [("2023-08-24", 0.001), ("2023-08-27", 0.0005)])
def test_a_shares_are_long_only_held_overnight_and_taxed_at_the_days_rate(day, duty):
    price = [100, 101, 101, 100]
    bars = quoted(closes(**{"600001.SH": price}, start=f"{day} 22:00Z", bar=3600))
    found = assess(account(bars, buy(0, "600001.SH"), sell(3, "600001.SH")), QUICK).attainable

    entry, exit_ = found.net.fills

    assert (entry["row"], exit_["row"], exit_["position"]) == (0, 3, 0)
    assert (entry["fees"], exit_["fees"]) == pytest.approx((0, 1000 * duty))
    assert found.outcomes.gross == pytest.approx([0, np.nan], nan_ok=True)


def test_a_real_lead_within_the_day_is_no_edge_in_a_shares():
    bars = market(planted(30), ["600001.SH", "000002.SZ", "600003.SH"])
    rule = replace(FOLLOW, leader="600001.SH", target="000002.SZ", direction=-1)
    falling = replace(bars, close=bars.close * [1, 0, 1] + [0, 1e4, 0] / bars.close)

    verdict = judge(traded(falling, rule, fee_bps=3, fill="close"))

    assert (verdict.summary["verdict_as_filled"], verdict.label) == ("edge", "no edge")
    assert "It sells no short in 000002.SZ." in str(verdict)


@pytest.mark.parametrize("seed", range(8))
def test_a_signals_own_trade_is_what_an_account_makes_of_it_alone(seed):
    run = random_account(seed, whole_lots=False, t_plus_1=seed % 2, stamp_duty_bps=3, leverage=1)
    signals = [signal for signal in run.signals if signal.time < run.bars.times[70]][:15]

    gross, costs = run.offers.outcomes(signals)

    for signal, net in zip(signals, gross - costs, strict=True):
        alone = replace(run, signals=[signal]).net
        assert np.nan_to_num(net) * signal.weight == pytest.approx(alone.total_return, abs=1e-12)


def test_a_gain_of_one_bar_in_closes_alone_cannot_be_settled():
    verdict = judge(traded(market(planted(30)), FOLLOW, fee_bps=1))

    assert (verdict.label, verdict.summary["verdict_as_filled"]) == ("unproven", "edge")
    assert verdict.reasons[0].startswith("Taken at their word, the data show a net return of +")
    assert "rests on the trigger's own close in b" in verdict.reasons[1]


@pytest.mark.parametrize(
    ("fill", "words"), [("close", "As filled"), ("attainable", "At the trigger's close")]
)
def test_a_gain_that_lasts_is_an_edge_in_closes_alone_and_the_difference_is_told(fill, words):
    run = traded(market(planted(30, bars=3)), FOLLOW, fee_bps=1, hold=3, fill="close")

    verdict = judge(traded(run.bars, FOLLOW, fee_bps=1, hold=3, fill=fill))

    assert verdict.label == "edge"
    assert f"{words} the net return is {run.net.total_return:+.2%}" in str(verdict)
    assert "from waiting for a price formed after the signal" in str(verdict)


def test_the_markout_shows_when_the_gain_arrives_and_the_latency_that_it_allows():
    verdict = judge(traded(planted(30, bars=3), FOLLOW, fee_bps=5))
    curve = verdict.diagnostics.markout.set_index(verdict.diagnostics.markout["seconds"] / 900)

    for bars, truth in {-2: 0, 0: 0, 1: 30, 2: 60, 3: 90}.items():
        assert curve.loc[bars, "bps"] == pytest.approx(truth, abs=10)
        assert curve.loc[bars, "low"] <= curve.loc[bars, "bps"] <= curve.loc[bars, "high"]
    assert 0 < curve.loc[1, "high"] - curve.loc[1, "low"] < 10
    assert "The latency to beat is 45m: by then a signal no longer covers its round trip of 10.0" in str(
        verdict
    )
    assert "After 30m it still does." in str(verdict)


def test_with_ticks_the_markout_is_in_milliseconds(tmp_path):
    # Once a day the leader jumps late in a second, and the target follows 30 ms into the next.
    rows, rng = [], np.random.default_rng(0)
    for day in pd.date_range("2024-03-01", periods=12, tz="UTC"):
        for second, drift in enumerate(rng.normal(0, 1e-4, 200).cumsum()):
            at, jumped = day + pd.Timedelta(seconds=second), second >= 90 + day.day * 5
            rows.append(
                (at + pd.Timedelta(milliseconds=500 + second * 37 % 400), "a", 100 + jumped, 100.01 + jumped)
            )
            lift = (second > 90 + day.day * 5) * (0.1 + day.day / 1000) + drift
            rows.append((at + pd.Timedelta(milliseconds=30), "b", 100 + lift, 100.01 + lift))
    pd.DataFrame(rows, columns=["time", "symbol", "bid", "ask"]).to_csv(tmp_path / "ticks.csv", index=False)
    data = {"path": tmp_path / "ticks.csv", "bar": "1s", "calendar": "24x7", "quiet": "5s"}
    config = {"data": data, "execution": {"cross_spread": True}, "verdict": {"placebos": 79}}

    result = run_backtest(config, rules=rule_set(Rule("a", "up", 0.005, "b", 1)))

    curve = result.verdict.diagnostics.markout.set_index("seconds")["bps"]
    assert (curve[0.02], curve[0.05]) == pytest.approx((0, 10.6), abs=0.1)
    assert (result.verdict.label, result.verdict.cause) == ("no edge", "latency")
    assert "The latency to beat is 50ms" in str(result.verdict)


def test_at_the_reported_capacity_impact_takes_the_whole_gain():
    bars = quoted(market(planted(30)))
    bars = replace(bars, volume=np.full(bars.close.shape, 50_000.0))
    run = partial(traded, bars, FOLLOW, fee_bps=10, max_participation=1)

    capacity = judge(run()).summary["capacity"]

    assert abs(run(impact=1, capital=capacity).net.total_return) < 0.02 * run().net.total_return
    assert judge(run(impact=1)).summary["capacity"] == pytest.approx(capacity, rel=0.02)


def test_buys_at_a_sealed_limit_make_no_edge(tmp_path):
    # A share that is sealed at +10% gaps up the next day. Nothing else can be foreseen.
    rng, rows, price, sealed = np.random.default_rng(0), [], 20.0, False
    for day in pd.bdate_range("2022-01-03", periods=400):
        move = 0.03 if sealed else 0.1 if rng.random() < 0.05 else rng.normal(-0.006, 0.01)
        before, price, sealed = price, round(price * (1 + move), 2), move == 0.1
        opened = price if sealed else before
        rows.append((day.date(), opened, max(opened, price), min(opened, price), price))
    frame = pd.DataFrame(rows, columns=["date", "open", "high", "low", "close"])
    frame.to_csv(tmp_path / "600001.XSHG.csv", index=False)
    data = {"path": tmp_path, "timezone": "Asia/Shanghai"}
    rules = rule_set(Rule("600001.XSHG", "up", 0.08, "600001.XSHG", 1))

    result, later = (
        run_backtest({"data": data, "execution": {"fee_bps": 5, "fill": fill}}, rules=rules)
        for fill in ("close", "attainable")
    )

    assert result.summary["obstacles"]["orders_at_a_limit"] == result.summary["signals"] > 10
    assert (len(result.trades), result.summary["verdict"]) == (0, "no edge")
    assert later.verdict.label == "no edge"


@pytest.mark.heavy
@pytest.mark.parametrize(("fee_bps", "as_filled"), [(0, "gross only"), (0.2, "edge")])
def test_overlapping_contracts_that_trade_thinly_are_no_edge(real_data, fee_bps, as_filled):
    verdict = run_backtest({"data": {"path": real_data / "rolls"}, "execution": {"fee_bps": fee_bps}}).verdict

    assert (verdict.label, verdict.summary["verdict_as_filled"]) == ("no edge", as_filled)
    assert "stale targets" in verdict.reasons[0]
