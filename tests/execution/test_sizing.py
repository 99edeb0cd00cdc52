"""Worked scenarios for lots, margin, netting and caps. Trades and profits are vectorbt's."""

from dataclasses import replace

import pytest

from support.accounts import account, buy, profit, sell, trades
from support.markets import closes
from support.scenarios import CRASH, prices, with_rules
from tailedge.strategies.settings import StrategySettings


def test_a_stake_under_one_lot_gives_no_trade_and_a_warning():
    run = account(closes(a=[100, 110]), buy(0), whole_lots=True, multiplier=11)

    assert trades(run) == []
    assert any("1 entry came to less than one lot" in warning for warning in run.warnings)


def test_leverage_buys_more_than_the_cash_covers():
    run = account(closes(a=[100, 101]), buy(0, weight=0.25), leverage=20)

    [trade] = trades(run)

    assert (trade.size, profit(run)) == pytest.approx((500, 500))


def test_margin_cuts_entries_by_one_share_and_leaves_open_positions_alone():
    # Each signal wants 50,000, on 10% margin. The first takes half the equity; the next two share the rest.
    bars = closes(a=[100] * 3, b=[100] * 3, c=[100] * 3)
    wishes = buy(0, hold=2, weight=0.25), sell(1, "b", weight=0.25), buy(1, "c", weight=0.25)
    run = account(bars, *wishes, leverage=20, margin=0.1)

    assert [trade.size for trade in trades(run)] == pytest.approx([500, 250, 250])
    assert any("2 entries had to be cut" in warning for warning in run.warnings)


def test_an_exit_frees_its_margin_for_an_entry_on_the_same_bar():
    bars = closes(a=[100] * 3, b=[100] * 3)
    run = account(bars, buy(0, "b", weight=0.25), buy(1, weight=0.25), leverage=40, margin=0.1)

    assert [trade.size for trade in trades(run)] == pytest.approx([1000, 1000])


def test_after_a_loss_an_account_holds_no_more_than_its_equity():
    bars = closes(a=[100, 60, 100, 50])
    everything = StrategySettings(max_weight=1)

    first, second = trades(account(bars, buy(0, weight=1), buy(2, weight=1), strategy=everything))

    assert (first.size, second.size) == pytest.approx((100, 60))


def test_a_ruined_account_opens_nothing_and_its_costs_take_no_more_than_it_had():
    bars = closes(a=[100, 100, 100, 101])
    run = account(bars, buy(0, weight=0.25), buy(2, weight=0.25), leverage=40, fee_bps=600)

    assert len(trades(run)) == 1
    assert (profit(run), run.gross.profit) == pytest.approx((-10_000, 0))
    assert (run.net.costs, run.net.ruined_at) == (pytest.approx(10_000), 1)


def test_a_held_position_is_not_traded_again_as_prices_drift():
    bars = closes(a=[100, 103, 97, 108, 110], b=[10, 11, 12, 11, 10])
    run = account(bars, buy(0, hold=3), buy(3), buy(1, "b"), fee_bps=10)

    held, _ = trades(run)

    assert prices(held) == (100, 110)
    assert len(run.net.fills) == 4


def test_opposite_signals_net_to_no_trade_and_both_count_in_the_gross_mean():
    run = account(closes(a=[100, 101]), buy(0), sell(0), fee_bps=10)

    assert trades(run) == []
    assert run.signal_returns == pytest.approx([0.01, -0.01])


def test_caps_limit_the_position_and_not_the_gain_per_signal():
    run = account(closes(a=[100, 101]), *[buy(0)] * 4)

    assert profit(run) == pytest.approx(25)
    assert run.gross_bps_per_signal == pytest.approx(100)


@pytest.mark.parametrize(("sizing", "sizes"), [("lambda", [5, 15]), ("inverse_volatility", [16, 4])])
def test_sizing_shares_the_stake_between_rules(sizing, sizes):
    bars = closes(zn=[100, 97, 97], a=[100] * 3, b=[100] * 3)
    rules = (
        replace(CRASH, target="a", lambda_=-0.1, target_volatility=0.01),
        replace(CRASH, target="b", lambda_=-0.3, target_volatility=0.04),
    )

    run = with_rules(bars, *rules, strategy=StrategySettings(sizing=sizing))

    assert [trade.size for trade in trades(run)] == pytest.approx(sizes)
