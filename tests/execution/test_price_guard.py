"""The guard against impossible prices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from support.accounts import account, buy, having, sell
from support.markets import closes
from tailedge.core.bars import each_bar, matrices
from tailedge.execution.guards.price_guard import PriceGuard, guard_backtest, screen_bars
from tailedge.execution.guards.risk import RiskSettings
from tailedge.feeds.read import bars_from_frame, read_bars
from tailedge.feeds.settings import DataSettings

pytestmark = pytest.mark.slow

RATIO = RiskSettings().max_price_ratio
NAN = np.nan


def screened(prices, **options):
    return screen_bars(closes(rb=prices, **options), RATIO)[0]


def bar_by_bar(bars):
    return map(PriceGuard(RATIO).screen, each_bar(bars))


@pytest.mark.parametrize("wrong", [5000, 490, 5.1, 0.5, 1.7e308])
def test_a_misplaced_decimal_point_is_kept_out(wrong):
    bars, [found] = screen_bars(closes(rb=[50, wrong, 51], hc=[7, 8, 9]), RATIO)

    assert_array_equal(bars.close, [[50, 7], [NAN, 8], [51, 9]])
    assert (found.symbol, found.price, found.last, found.lasting) == ("rb", wrong, 50, False)


@pytest.mark.parametrize(
    ("prices", "bar"),
    [
        ([100, 13, 95], 60),  # A flash crash and its rebound.
        ([100, 30, 8, 2, 0.4, 0.1], 60),  # A collapse.
        ([100, 700], 60),  # A squeeze.
        ([100, 4, 0.1], 86_400),  # A collapse in daily bars.
    ],
)
def test_real_crashes_pass(prices, bar):
    bars = closes(rb=prices, bar=bar)

    assert screen_bars(bars, RATIO) == (bars, [])


def test_a_night_allows_a_split_of_ten_but_no_print_of_a_hundred_times():
    times = ["2024-03-01 15:00Z", "2024-03-02 09:00Z", "2024-03-03 09:00Z", "2024-03-04 09:00Z"]

    assert_array_equal(screened([500, 50, 5000, 50], times=times).close[:, 0], [500, 50, NAN, 50])


def test_a_lasting_level_is_accepted_without_becoming_a_return():
    bars = screened([50, 5000, 5010, 5020, 5522])

    assert_array_equal(bars.close[:, 0], [50, NAN, NAN, 5020, 5522])
    assert bars.adjusted_close()[-2:, 0] == pytest.approx([50, 55])


@pytest.mark.parametrize(
    ("level", "vouched", "profits"),
    [(5, False, [-900, 0]), (500, False, [0, -9000]), (5, True, [-900, 900])],
)
def test_an_accepted_level_is_a_loss_and_a_profit_only_if_vouched_for(level, vouched, profits):
    bars = having(closes(a=[50, level, level, level]), share_ratio=[NAN, 1 if vouched else NAN, NAN, NAN])

    bars, _ = screen_bars(bars, RATIO)

    assert [account(bars, wish(0)).net.profit for wish in (buy, sell)] == pytest.approx(profits)


@pytest.mark.parametrize("columns", [{}, {"Stock Splits": 0}, {"share_ratio": 1}])
def test_a_print_in_a_file_leaves_no_trace_whatever_the_other_columns_say(columns):
    times = pd.date_range("2024-03-01 00:01Z", periods=5, freq="min", name="time")
    frame = pd.DataFrame({"symbol": "a", "close": [50, 50, 5000, 51, 51], **columns}, times)

    bars = guard_backtest(bars_from_frame(frame), RiskSettings())

    assert_array_equal(bars.adjusted_close()[:, 0], [50, 50, NAN, 51, 51])
    assert [account(bars, wish(1)).net.profit for wish in (buy, sell)] == pytest.approx([20, -20])


def test_a_crash_with_which_the_prices_end_is_booked():
    bars = screen_bars(closes(a=[50, 50, 5, 5, None]), RATIO)[0]

    assert [account(bars, wish(0, hold=9)).net.profit for wish in (buy, sell)] == pytest.approx([-900, 0])


def test_waiting_for_a_level_to_last_does_not_let_it_pass_as_a_return():
    bars = screened([50, 500, 500, 500], bar=1800)

    assert bars.adjusted_close()[-1, 0] == pytest.approx(50)


def test_a_print_is_judged_by_the_latest_close_after_any_number_of_quiet_bars():
    prices = [*np.geomspace(50, 5000, 200), *[None] * 70, 600, 5001]

    _, [found] = screen_bars(closes(rb=prices), RATIO)

    assert (found.price, found.last) == (600, 5000)


def test_wild_prices_that_disagree_make_no_level():
    assert_array_equal(screened([50, 5e3, 0.5, 5e3, 0.5, 51]).close[:, 0], [50, NAN, NAN, NAN, NAN, 51])


@pytest.mark.parametrize("prices", [[5000, 50, 50], [5000, None, 50]])
@pytest.mark.parametrize(
    ("name", "marks"), [("roll", [False, True, False]), ("share_ratio", [NAN, 100, NAN])]
)
def test_a_marked_roll_or_corporate_action_is_no_print(prices, name, marks):
    bars = replace(closes(rb=prices), **{name: np.array([marks]).T})

    assert not any(prints for _, prints in bar_by_bar(bars))


def test_an_impossible_open_or_quote_goes_alone_and_a_wick_stays():
    bars = closes(rb=[50, 50, 50])
    opens, bids, lows = (np.array([row], float).T for row in ([50, 5000, 50], [49, 49, 0.49], [49, 0.01, 49]))

    mended, found = screen_bars(replace(bars, open=opens, bid=bids, low=lows), RATIO)

    assert [(one.field, one.price) for one in found] == [("open", 5000), ("bid", 0.49)]
    assert_array_equal(np.hstack([mended.open, mended.bid]), [[50, 49], [NAN, 49], [50, NAN]])
    assert_array_equal(np.hstack([mended.close, mended.low]), np.hstack([bars.close, lows]))
    assert opens[1] == 5000


_PRICES = st.sampled_from([NAN, 0.5, 10.0, 50.0, 50.0, 51.0, 300.0, 5000.0, 5000.0])


@given(st.lists(st.tuples(*[_PRICES] * 4, st.integers(0, 9)), min_size=1, max_size=15))
def test_a_block_is_screened_as_its_bars_are_one_by_one(rows):
    table = np.array([*rows, *[(50.0, 50.0, 50.0, 50.0, 9)] * 3])  # So that no level is left open.
    bars = closes(a=table[:, 0], b=table[:, 1])
    bars = replace(bars, ask=table[:, 2:4].copy(), roll=table[:, [4, 4]] == [0, 1])

    bars = replace(bars, share_ratio=np.where(table[:, [4, 4]] == [2, 3], 70.0, NAN))

    block, found = screen_bars(bars, RATIO)

    single = list(bar_by_bar(bars))
    assert found == [one for _, prints in single for one in prints]
    for name, matrix in matrices(block).items():
        assert_array_equal(matrix, [bar.values.get(name, [NAN, NAN]) for bar, _ in single])


@pytest.mark.parametrize(
    ("risk", "kept_out", "said"),
    [
        ({}, True, "The price guard kept out 1 impossible price of rb"),
        ({"max_drawdown": 0.1, "price_guard": False}, False, ""),
        ({"blocked": "RB"}, True, "risk.blocked names RB, which the data lack"),
    ],
)
def test_a_backtest_is_guarded_unless_its_config_says_not(risk, kept_out, said):
    bars = guard_backtest(closes(rb=[50, 5000, 51]), RiskSettings(**risk))

    assert np.isnan(bars.close).any() == kept_out
    assert bars.warnings[0].startswith(said) if said else not bars.warnings


@pytest.mark.parametrize("name", ["crypto_1m", "perps_1m", "us_1m"])
def test_no_real_bar_is_stopped_at_the_defaults(real_data, name):
    bars = read_bars(DataSettings(path=real_data / name))

    assert np.isfinite(bars.close).sum() > 500_000
    assert not [prints for _, prints in bar_by_bar(bars) if prints]
