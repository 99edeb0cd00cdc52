"""Strategies, frames and returns as Python objects."""

import threading

import pytest

from support.folders import SETTINGS, market
from tailedge import InputError, load_config, run_backtest, run_sweep
from tailedge.strategies import Intent

pytestmark = pytest.mark.slow

FRAME, CONFIG = market(), SETTINGS | {"data": {}}


def dip_buyer():
    class Dips:
        def __init__(self, fall=0.0025):
            self.fall, self.bars = fall, 0

        def on_bar(self, bar):
            self.bars += 1
            return [Intent("B", 1, hold=2)] * bool(bar.returns[0] < -self.fall)

    return Dips


def test_a_class_and_an_object_trade_alike_and_the_object_is_left_as_it_was():
    given = dip_buyer()(0.003)

    by_object = run_backtest(FRAME, CONFIG, strategy=given)
    by_class = run_backtest(FRAME, CONFIG | {"strategy": {"params": {"fall": 0.003}}}, strategy=dip_buyer())

    assert len(by_object.signals) > 5
    assert by_object.equity.equals(by_class.equity)
    assert given.bars == 0


def test_objects_that_differ_are_distinct_tries(tmp_path):
    results = [run_backtest(FRAME, CONFIG, strategy=dip_buyer()(fall)) for fall in (0.002, 0.003, 0.002)]

    assert [result.save(tmp_path).summary["trials"] for result in results] == [1, 2, 2]


@pytest.mark.parametrize(
    ("given", "cause"), [(len, "no on_bar method"), (dip_buyer()(threading.Lock()), "cannot be copied")]
)
def test_what_is_no_usable_strategy_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        run_backtest(FRAME, CONFIG, strategy=given)


def test_frames_by_symbol_equal_the_long_frame():
    frames = {name: own.drop(columns="symbol").set_index("time") for name, own in FRAME.groupby("symbol")}
    frames["B"] = frames["B"].rename(columns=str.title).reset_index()

    assert run_backtest(frames, CONFIG).equity.equals(run_backtest(FRAME, CONFIG).equity)
    with pytest.raises(InputError, match="The bars of C are a NoneType"):
        run_backtest(frames | {"C": None}, CONFIG)


def test_a_frame_with_no_settings_is_a_folder_with_none(tmp_path):
    frame = FRAME.assign(symbol=FRAME["symbol"].astype(str) + "TC_USDT")
    frame.to_parquet(tmp_path / "bars.parquet")

    by_frame, by_folder = run_backtest(frame), run_backtest(tmp_path)

    assert by_frame.warnings[0] == by_folder.warnings[0]
    assert "Assumed costs" in by_frame.warnings[0]
    assert by_frame.summary["reasons"] == by_folder.summary["reasons"]


def test_a_sweep_takes_a_frame_and_a_class(tmp_path):
    config = load_config(CONFIG, {"sweep.grid": {"strategy.params.fall": [0.002, 0.003]}})

    swept = run_sweep(FRAME, config, tmp_path, strategy=dip_buyer()).trials.set_index("strategy.params.fall")

    alone = run_backtest(FRAME, CONFIG, strategy=dip_buyer()(0.003))
    assert swept.loc[0.003, "total_return"] == pytest.approx(alone.summary["strategy"]["total_return"])


def test_quantstats_gives_our_sharpe_ratio_and_drawdown():
    from quantstats import stats

    result = run_backtest(
        FRAME, CONFIG | {"execution": {"fee_bps": 1, "leverage": 9}}, strategy=dip_buyer()(0.001)
    )
    ours, returns = result.summary["strategy"], result.returns

    assert ours["max_daily_drawdown"] < -0.01
    assert stats.sharpe(returns, periods=result.summary["days_per_year"]) == pytest.approx(ours["sharpe"])
    assert stats.max_drawdown(returns) == pytest.approx(ours["max_daily_drawdown"])
    assert stats.comp(returns) == pytest.approx(ours["total_return"])
