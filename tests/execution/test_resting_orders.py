import json

import numpy as np
import pytest

from support.accounts import account, buy, having, profit, sell, trades
from support.loops import Live
from support.markets import closes
from tailedge.backtest.walk_forward._resting_review import review_resting


def market(close, **fields):
    return having(closes(a=list(close)), **fields)


def fills(bars, *wishes, **execution):
    run = account(bars, *wishes, order="limit", **execution)
    return run.net.fills[["row", "price", "rested"]].tolist()


def test_a_touch_is_no_fill_and_a_trade_through_the_limit_fills_at_the_limit():
    touched, through = (
        market([100, 101, 103, 103], low=[100, low, 102, 103], high=[100, 101, 103, 104])
        for low in (100, 99.9)
    )

    assert fills(touched, buy(0, hold=2)) == []
    assert fills(through, buy(0, hold=2)) == [(1, 100, True), (3, 103, True)]


def test_with_quotes_an_order_joins_its_own_side_and_needs_the_other_to_reach_it():
    def quoted(mid):
        close = np.array([100, mid, mid, mid])
        return market(close, bid=close - 1, ask=close + 1)

    assert fills(quoted(98.5), buy(0)) == []
    assert fills(quoted(98), buy(0))[0] == (1, 99, True)
    assert fills(quoted(102), sell(0))[0] == (1, 101, True)


def test_from_ticks_an_order_waits_until_the_queue_ahead_has_traded():
    def ticks(*volumes):
        book = {"bid": [99] * 6, "ask": [101] * 6, "bid_size": [30] * 6, "ask_size": [50] * 6}
        return market(
            [100] * 6,
            **book,
            hit_price=[99, 99, 101, 99, 101, 101],
            hit_volume=[500, volumes[0], 500, volumes[1], 0, 0],
        )

    assert fills(ticks(20, 10), buy(0, hold=3), limit_ttl=3) == []
    assert fills(ticks(20, 25), buy(0, hold=3), limit_ttl=3)[0] == (3, 99, True)


def test_only_the_volume_beyond_the_queue_fills():
    book = {"bid": [99] * 4, "ask": [101] * 4, "bid_size": [30] * 4, "ask_size": [50] * 4}
    bars = market([100] * 4, **book, hit_price=[101, 99, 101, 101], hit_volume=[0, 34, 0, 0])

    assert account(bars, buy(0), order="limit").net.fills["amount"].tolist() == pytest.approx([4, -4])


def test_an_offset_moves_the_limit_away_to_a_whole_tick():
    bars = market([100, 99.5, 99, 99])

    assert fills(bars, buy(0, hold=2), limit_ttl=2, limit_offset_bps=60, tick=0.25)[0] == (2, 99.25, True)


def test_an_unfilled_entry_is_cancelled_or_sent_to_the_market():
    bars = market([100, 101, 102, 103, 104, 105, 106])

    assert fills(bars, buy(0, hold=4)) == []
    assert fills(bars, buy(0, hold=4), unfilled_entry="market") == [(2, 102, False), (5, 104, True)]


def test_an_unfilled_exit_goes_to_the_market_or_rests_again_until_it_fills():
    bars = market([100, 99, 98, 97, 96, 97])

    assert fills(bars, buy(0))[1] == (3, 97, False)
    assert fills(bars, buy(0), unfilled_exit="replace")[1] == (5, 96, True)


def test_a_resting_fill_earns_the_rebate_and_a_market_exit_pays_the_taker():
    run = account(
        market([100, 99, 98, 97]), buy(0), order="limit", maker_fee_bps=-2, fee_bps=5, slippage_bps=10
    )

    [trade] = trades(run)

    exit_price = 97 * 0.999
    assert trade.fees == pytest.approx(-0.2 + 10 * exit_price * 5e-4)
    assert profit(run) == pytest.approx(10 * (exit_price - 100) - trade.fees)


def test_the_review_sets_what_was_filled_beside_what_was_missed():
    bars = market([100, 99, 98, 100, 100, 100, 102, 104, 104, 104])

    review = review_resting(account(bars, buy(0, hold=2), buy(5, hold=2), order="limit"))

    assert review == pytest.approx(
        {
            "fill_rate": 0.5,
            "exit_fill_rate": 1,
            "filled_bps": -200,
            "filled_at_market_bps": -200,
            "missed_at_market_bps": 400,
        }
    )


def test_a_live_signal_carries_its_limit_price_and_when_that_is_given_up():
    bars = market([100, 100], bid=[99, 99], ask=[101, 101])
    live = Live.of(account(bars, sell(1, hold=5), order="limit", limit_ttl=2))
    list(live.play(bars))

    [body] = map(json.loads, live.trading.signal_bodies(live.signals, late=False))

    assert (body["limit_price"], body["limit_until"]) == (101, "2024-03-01T01:02:00Z")
