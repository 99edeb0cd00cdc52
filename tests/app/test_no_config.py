"""`backtest`, `fit` and `init` on data files that come without a config."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tailedge import fit_rules, load_config, run_backtest
from tailedge._config import choose as choosing
from tailedge._config.choose import choose, choose_windows, names_data
from tailedge._config.costs import typical_costs
from tailedge._reports.backtest.next_step import next_step
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.execution.instrument import instruments_for
from tailedge.feeds.read import bars_from_frame
from tailedge.feeds.settings import DataSettings

pytestmark = pytest.mark.slow

QUICK = ["verdict.resamples=199", "verdict.placebos=39", "strategy.trigger_quantile=0.98"]


def prices(names, days, lead=0.0, seed=0):
    """Simulated 5-minute closes. With `lead`, the second symbol follows the first's sharpest moves."""
    returns = np.random.default_rng(seed).standard_t(4, (days * 288, len(names))) * 1e-3
    if lead:
        returns[1:, 1] += lead * np.sign(returns[:-1, 0]) * (np.abs(returns[:-1, 0]) > 2.7e-3)
    times = pd.date_range("2024-03-01 00:05", periods=len(returns), freq="5min", tz="UTC", name="time")
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), times, names)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bars").mkdir()


def write(names=("BTC_USDT", "ETH_USDT"), days=24, lead=0.0):
    closes = prices(list(names), days, lead)
    for name, close in closes.items():
        opens = close.shift().bfill() * (1 + 1e-6)
        pd.DataFrame({"open": opens, "close": close}).rename_axis("close_time").to_csv(f"bars/{name}.csv")


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("symbols", "calendar", "market"),
    [
        ("rb2405 CZCE.MA.HOT", "china-futures", "Chinese futures"),
        ("600519.SH sz000001", "XSHG", "A-shares"),
        ("MA C BRK.B", "XNYS", "US shares"),
        ("BTC_USDT ethusdt ETH/BTC BTC-USD", "24x7", "crypto spot"),
        ("BTC_USDT_USDT ETH/USDT:USDT SOL-USDT-SWAP BINANCE:XRPUSDT.P", "24x7", "crypto perpetuals"),
        ("eurusd GBP/JPY AUDUSD=X", "24x7", "currencies"),
        ("XAU_USD", "24x7", "spot metals"),
        ("AAPL rb2405", "24x7", "an unknown market"),
        ("VOD BP", "XLON", "an unknown market"),
    ],
)
def test_a_market_is_known_by_its_symbols_and_hours(symbols, calendar, market):
    bars = bars_from_frame(prices(symbols.split(), 1), DataSettings(calendar=calendar))

    costs = typical_costs(bars)

    assert (costs.market, bool(costs.terms)) == (market, market != "an unknown market")


def test_futures_on_new_yorks_clock_are_no_shares():
    settings = DataSettings(calendar="24x7", timezone="America/New_York")

    assert not typical_costs(bars_from_frame(prices(["ES", "CL"], 2), settings)).terms


def test_each_of_several_markets_gets_its_own_costs_and_an_unknown_symbol_none():
    write(["BTC_USDT", "EURUSD", "THING"], days=1)

    execution = choose(["bars"]).config.execution

    coin, pair, thing = instruments_for(["BTC_USDT", "EURUSD", "THING"], execution, AlwaysOpen(), {})
    assert (coin.fee, pair.fee) == pytest.approx((10e-4, 0.5e-4))
    assert thing.free


@pytest.mark.parametrize("per_day", [1, 48, 345, 1440, 86_400])
def test_windows_leave_enough_days_for_a_verdict_in_few_fits(per_day):
    for days in range(11, 3000):
        train, test = choose_windows(per_day * days, days, 10)

        assert days - train >= max(10, days / 2)
        assert 1 <= -(-(days - train) // test) <= 20


def test_prices_play_no_part_in_the_choice():
    write()
    efficient = choose(["bars"]).text
    write(lead=0.02)

    assert choose(["bars"]).text == efficient


def test_a_folder_is_read_once_and_its_saved_config_repeats_the_run(cli, monkeypatch):
    write(lead=0.02)
    Path("tailedge.yaml").write_text("mine")
    reads, read = [], choosing.read_data
    with monkeypatch.context() as patch:
        patch.setattr(choosing, "read_data", lambda *args, **named: reads.append(1) or read(*args, **named))
        patch.setattr("tailedge._api.read_bars", None)
        vouched = [*QUICK, "verdict.trusted_stamps=[BTC_USDT, ETH_USDT]"]
        done = cli("backtest", "bars", *(f"--set={text}" for text in vouched))

    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[:2] == [
        "Read as crypto spot: 2 symbols, 24 trading days of 5m bars. Fit on 12 days, trade 3, repeat.",
        "Assumed costs a side: a fee of 10 bp and 2 bp of slippage.",
    ]
    assert "Verdict: edge\n  ! The costs are assumed, not yours" in done.stdout
    assert "Put your own costs under execution" in done.stdout
    assert (reads, Path("tailedge.yaml").read_text()) == ([1], "mine")
    again = run_backtest("tailedge-2.yaml").summary
    assert all(again[key] == summary()[key] for key in ("reasons", "caveats", "strategy", "evidence"))


def test_an_unknown_market_gets_no_costs_and_so_no_edge():
    write(["THIS", "THAT"], lead=0.02)

    result = run_backtest(choose(["bars/THIS.csv", "bars/THAT.csv"], QUICK).config)

    assert (result.verdict.label, result.summary["has_costs"]) == ("gross only", False)
    assert "State what you pay" in next_step(result, "CONFIG", str)


def test_too_few_days_are_refused_with_what_they_lack_and_nothing_is_saved(cli):
    write(days=10)

    done = cli("backtest", "bars")

    assert done.returncode == 2
    assert "hold 10 trading days, 2024-03-01 to 2024-03-10" in done.stderr
    assert "tailedge fit bars" in done.stderr
    assert [path.name for path in Path().iterdir()] == ["bars"]


def test_init_fit_and_python_choose_alike_and_an_equal_config_is_saved_once(cli):
    write()

    assert cli("init", "--data", "bars").returncode == cli("init", "study", "--data", "bars").returncode == 0
    assert "Saved as tailedge.yaml" in cli("fit", "bars").stdout
    found = fit_rules("bars/*.csv")

    assert load_config("study/tailedge.yaml").execution == load_config("tailedge.yaml").execution
    assert load_config("study/tailedge.yaml").data.path[0].resolve() == Path("bars").resolve()
    assert found.rules.id == summary()["rules"]
    assert "Read as crypto spot" in found.warnings[0]


def test_overrides_of_any_shape_are_saved_as_they_were_applied():
    write(days=1)
    overrides = [
        "execution={fee_bps: 3, products: {BTC_USDT: {fee_bps: 1}}}",
        "data.symbols=*_USDT",
        "strategy.params={n: 2, code: '007', text: \"a: #b\\nc\"}",
        "walk_forward.split=70%",
        "risk=null",
    ]

    choice = choose(["bars"], overrides)

    stated = load_config({"data": {"path": "bars"}}, overrides)
    for name in ("data", "execution", "risk"):
        assert getattr(choice.config, name).model_dump() == getattr(stated, name).model_dump()
    assert choice.config.strategy.params == {"n": 2, "code": "007", "text": "a: #b\nc"}
    assert "--set" in choice.lines()[1]


def test_folders_with_different_ticks_of_one_symbol_are_read_as_venues():
    for step, venue in enumerate(("north", "south", "west"), 7):
        times = pd.date_range("2024-03-01", periods=300, freq=f"{step}100ms", tz="UTC", name="time")
        Path("bars", venue).mkdir()
        pd.DataFrame({"bid": 1.1, "ask": 1.2}, times).to_csv(f"bars/{venue}/EURUSD.csv")

    choice = choose(["bars"], ["data.calendar=24x7"])

    assert choice.bars.symbols == ("north.EURUSD", "south.EURUSD", "west.EURUSD")
    assert [entry.prefix for entry in choice.config.data.path] == ["north.", "south.", "west."]
    assert (choice.costs.market, choice.config.execution.cross_spread) == ("currencies", True)


def test_a_config_of_any_name_and_a_bundled_name_are_still_configs():
    Path("demo").mkdir()
    for name in ("settings.json", "settings.txt", "settings"):
        Path(name).write_text('{"data": {"path": "bars"}}')
    Path("rows.json").write_text('{"data": [[1709251200000, 1, 1, 1, 1, 1]]}')

    sources = ["settings.json", "settings.txt", "settings", "demo", "./demo", "rows.json", "b*", "dmeo"]

    assert list(filter(names_data, sources)) == ["./demo", "rows.json", "b*"]


def test_columns_that_are_not_recognised_are_offered_as_a_flag_that_reads_them(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"2024-01-02 10:{n:02}:00,ab,{100 + n % 7}.5,{9000 + n % 5 * 100}" for n in range(40)]
    (tmp_path / "a.csv").write_text("\n".join(rows))

    refusal = cli("fit", "a.csv").stderr
    [flag] = [line for line in refusal.splitlines() if line.startswith("  --set ")]

    assert "With no config" in refusal
    assert cli("data", "a.csv", *shlex.split(flag)).returncode == 0


def test_a_missing_file_is_refused_without_naming_a_setting(cli, tmp_path):
    assert cli("backtest", tmp_path / "gone.csv").stderr.endswith("does not exist. Check the path.\n")
