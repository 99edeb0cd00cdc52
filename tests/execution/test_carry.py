import numpy as np
import pandas as pd
import pytest

from support.accounts import account, buy, having, profit, sell, trades
from support.markets import closes
from tailedge import run_backtest
from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.verdict.wording import holding
from tailedge.feeds import DataSettings, read_bars
from tailedge.research import Rule, RuleSet

RATES = having(closes(a=[100, 100, 110, 110, 110]), funding_rate=[0.01, 0, 0.002, -0.001, 0.01])


@pytest.mark.parametrize(("wish", "funding"), [(buy, -1.1), (sell, 1.1)])
def test_a_position_pays_each_settlement_after_its_entry_and_up_to_its_exit(wish, funding):
    run = account(RATES, wish(0, hold=3))

    [trade] = trades(run)

    assert run.net.funding == pytest.approx(funding)
    assert (trade.fees, trade.profit) == pytest.approx((0, trade.direction * 100 + funding))
    assert run.gross.profit == pytest.approx(trade.direction * 100)


def test_funding_reaches_the_equity_on_its_own_bar_even_if_the_position_is_never_closed():
    equity = Valuation(account(RATES, buy(0, hold=9)).net).equity

    assert (equity - 10_000).tolist() == pytest.approx([0, 0, 97.8, 98.9, 87.9])


def test_a_short_pays_interest_by_the_clock_and_a_long_pays_none():
    bars = closes(a=[100] * 4, times=[f"2024-03-0{day}T00:00Z" for day in "1234"], bar=86_400)

    short, long = (account(bars, wish(0, hold=2), borrow_rate=0.365) for wish in (sell, buy))

    assert (profit(short), short.net.costs, profit(long)) == pytest.approx((-2, 2, 0))


@pytest.mark.parametrize(("rate", "said"), [(0.365, ["Interest on shorts came to -0.020%."]), (0.001, [])])
def test_interest_is_spoken_of_only_from_a_hundredth_of_the_other_costs(rate, said):
    bars = closes(a=[100] * 4, times=[f"2024-03-0{day}T00:00Z" for day in "1234"], bar=86_400)

    run = account(bars, sell(0, hold=2), borrow_rate=rate, fee_bps=10)

    assert [text for _, text in holding(run)] == said


def test_a_perpetual_that_is_held_without_its_rates_is_reported():
    bars = having(closes(a=[100] * 5), funding_rate=[np.nan, 0, np.nan, np.nan, np.nan])

    perpetual, spot = (account(bars, buy(0, hold=3), kind=kind) for kind in ("future", "spot"))

    assert "held through 2 bars with no funding rate" in " ".join(perpetual.warnings)
    assert "funding" not in " ".join(spot.warnings)


@pytest.mark.slow
def test_real_funding_equals_a_calculation_from_the_raw_files(real_data):
    names = [
        "ADA_USDT_USDT",
        sorted(path.name.split("-")[0] for path in (real_data / "perps_1m").iterdir())[5],
    ]
    files = [str(next((real_data / "perps_1m").glob(f"{name}-*"))) for name in names]
    data = {"path": files, "funding": real_data / "perps_funding", "end": "2025-06-01"}
    symbols = read_bars(DataSettings(**data)).symbols
    rules = [Rule(own, "up", 0.004, own, way, hold=300) for own, way in zip(symbols, (1, -1), strict=True)]
    config = {"data": data, "execution": {"fee_bps": 2, "fill": "close"}}

    result = run_backtest(config, rules=RuleSet("mine", tuple(rules)))

    expected, held = 0.0, result.portfolio.assets().shift(1).fillna(0)
    for symbol, name, file in zip(symbols, names, files, strict=True):
        candles = pd.read_feather(file).set_index("date")["close"].shift(1, "min")
        rates = pd.read_feather(next((real_data / "perps_funding").glob(f"{name}-*")))
        rates = rates.set_index(rates["date"].dt.floor("min"))["open"]
        expected -= (held[symbol] * candles * rates).sum()
    assert result.summary["funding"] == pytest.approx(expected, rel=1e-9)
    assert abs(expected) > 10
