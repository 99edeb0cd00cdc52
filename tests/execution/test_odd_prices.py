"""Rolls, splits and wrong opens never pay an account, and never spare it a real loss."""

from dataclasses import replace

import numpy as np
import pytest

from support.accounts import account, buy, having, profit, sell
from support.loops import Live
from support.markets import closes, rule_set
from tailedge import run_backtest
from tailedge.core.calendars.base import ChinaDaySessions
from tailedge.feeds.clean._rolls import apply_rolls
from tailedge.research.rules.rule_set import Rule


def earned(run):
    """The profit of one signal's 1,000, on which the backtest, the array form and paper trading agree."""
    *_, live = Live.of(run).play(run.bars)
    assert [live.paper.profit, 1000 * np.nansum(run.signal_returns)] == pytest.approx([profit(run)] * 2)
    return profit(run)


@pytest.mark.parametrize("symbol", ["rb2405", "SHFE.rb.HOT"])
def test_a_long_stuck_at_limit_down_bears_the_night_though_that_may_hide_a_roll(symbol):
    times = [f"2024-03-04 14:{minute}+08:00" for minute in (57, 58, 59)]
    times += ["2024-03-04 15:00+08:00", "2024-03-05 09:01+08:00", "2024-03-05 09:02+08:00"]
    bars = closes(**{symbol: [100, 100, 94, 94, 88, 89]}, bar=60, times=times, calendar=ChinaDaySessions())
    bars = apply_rolls(having(bars, lower_limit=[94] * 4 + [85] * 2), "auto")

    assert (bars.roll is not None and bars.roll[4, 0]) == (symbol != "rb2405")
    assert earned(account(bars, buy(1, symbol))) == pytest.approx(-120)


def at_opens(folder, candles, direction):
    """Daily candles from a file, with a signal for one day at the third close."""
    rows = [
        f"2024-03-{4 + day:02},{name},{opened},{max(opened, close)},{min(opened, close)},{close}"
        for day, own in enumerate(candles)
        for name, (opened, close) in (("a", own), ("lead", [50 + 5 * (day >= 2)] * 2))
    ]
    (folder / "bars.csv").write_text("\n".join(["date,symbol,open,high,low,close", *rows]))
    config = {
        "data": {"path": folder / "bars.csv", "calendar": "24x7", "timezone": "UTC"},
        "execution": {"fill": "next_open"},
        "verdict": {"placebos": 79, "resamples": 199},
    }
    result = run_backtest(config, rules=rule_set(Rule("lead", "up", 0.05, "a", direction)))
    assert result.summary["signals"] == 1
    return result


FLAT = [(100.1, 100), (99.9, 100), (100.1, 100)]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("wrong", [10, 500])
@pytest.mark.parametrize("row", [3, 4], ids=["entry", "exit"])
def test_a_wrong_open_pays_nothing(tmp_path, row, wrong, direction):
    candles = FLAT + [(wrong if day == row else 100, 100) for day in range(3, 8)]

    assert at_opens(tmp_path, candles, direction).equity[["strategy", "attainable"]].to_numpy().max() <= 1e6


@pytest.mark.parametrize("side", [buy, sell])
@pytest.mark.parametrize("row", [0, 1], ids=["entry", "exit"])
@pytest.mark.parametrize("ratio", [2, 0.1])
def test_a_copied_open_on_the_day_of_a_listed_split_pays_nothing(ratio, row, side):
    price = [100, 100, 100] + [100 / ratio] * 3
    bars = having(closes(a=price), open=[100, *price[:-1]], share_ratio=[None] * 3 + [ratio, None, None])
    run = account(replace(bars, volume=np.ones((6, 1))), side(2 - row), fill="next_open")

    assert len(run.net.fills) == 2
    assert earned(run) == pytest.approx(0, abs=1e-9)


def test_a_long_that_enters_at_the_open_takes_a_fall_of_70_percent_within_that_bar(tmp_path):
    result = at_opens(tmp_path, [*FLAT, (101, 30.3), (30.3, 30.5), (30.4, 30.6)], 1)

    assert result.summary["strategy"]["total_return"] == pytest.approx(-0.07)
    assert result.signal_bps.tolist() == pytest.approx([-7000])
