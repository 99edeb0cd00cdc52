import json
import re
import sys
from datetime import date

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from support.exchange import DAY, HOUR, MINUTE, allow_only_loopback, price
from support.venues import Binance, Bybit, Coinbase, Gate, Kraken, Okx, refuse
from tailedge._config.load import load_config
from tailedge.feeds.read import read_bars
from tailedge.feeds.sources import _connect as connect
from tailedge.feeds.sources import _venues as venues
from tailedge.feeds.sources.history import History

pytestmark = pytest.mark.slow

MIDNIGHT = pd.Timestamp("2024-03-05", tz="UTC").value // 1_000_000


@pytest.fixture
def server(monkeypatch, request):
    """Binance, unless the test names another. Its clock stands 50 minutes and 17.5 s into 2024-03-05."""
    allow_only_loopback(monkeypatch)
    monkeypatch.setattr(connect, "FIRST_WAIT", 0.01)
    if "rate_limited" not in request.fixturenames:
        monkeypatch.setattr("ccxt.Exchange.throttle", lambda self, cost=None: None)
    with getattr(request, "param", Binance)(now=MIDNIGHT + 50 * MINUTE + 17_500) as running:
        yield running


@pytest.fixture
def rate_limited():
    """Keeps ccxt's pauses between requests, which other tests are spared."""


@pytest.fixture
def download(cli, server, tmp_path):
    def run(*options, markets=("BTC/USDT",), exchange=server.name):
        since = () if {"--start", "--days"} & set(options) else ("--start", "2024-03-05")
        return cli("download", exchange, *markets, "--url", server.url, "--out", tmp_path, *since, *options)

    return run


def at(*exchanges):
    return pytest.mark.parametrize("server", exchanges, indirect=True)


def saved(folder):
    """BTC's closes by their time in milliseconds."""
    rows = pd.read_parquet(next(folder.glob("bars/BTC_*.parquet")))
    return dict(zip(rows.time.dt.as_unit("ms").astype("int64"), rows.close, strict=True))


def true_closes(start, end, bar=30_000):
    return {time: price("BTC", time - 500) for time in range(start + bar, end + 1, bar)}


@pytest.mark.parametrize("exchange", [Binance, Okx, Bybit, Kraken, Coinbase, Gate])
def test_an_address_replaces_every_host_that_ccxt_knows(exchange):
    for streaming in (False, True):
        urls = json.dumps(
            connect.open_exchange(exchange.name, "http://127.0.0.1:9", streaming=streaming).urls
        )

        assert set(re.findall(r'"\w+://([^/"]+)', urls)) == {"127.0.0.1:9"}


@at(Okx, Bybit, Coinbase)
def test_pages_join_without_a_hole_or_a_warning(download, server, tmp_path):
    result = download("--days", "1", markets=[server.markets[0].name])

    assert (result.returncode, "Warning" in result.stderr) == (0, False), result.stderr
    assert len(server.pages) > 1
    assert saved(tmp_path) == true_closes(MIDNIGHT - DAY, MIDNIGHT + 50 * MINUTE, MINUTE)


def test_binance_futures_have_no_seconds_so_the_default_is_minutes(download, tmp_path):
    refused = download("--bar", "30s", markets=["BTC/USDT:USDT"])
    result = download(markets=["ETH/USDT", "BTC/USDT:USDT"])

    assert (refused.returncode, "Set --bar to one of 1m, 3m" in refused.stderr) == (2, True)
    assert "Making 1m bars" in result.stderr
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE, MINUTE)


@pytest.mark.parametrize("options", [(), ("--bar", "1m")])
def test_an_exchange_that_serves_no_candles_is_quoted(download, server, options):
    server.candles = lambda *_: refuse(code=-1121, msg="Invalid symbol.")

    result = download(*options)

    assert (result.returncode, "Invalid symbol." in result.stderr) == (2, True), result.stderr


@at(Kraken)
def test_krakens_720_candles_are_reported_and_later_runs_add_to_them(download, server, tmp_path):
    result = download("--days", "60", "--bar", "1m", markets=["BTC/USD"])

    assert "BTC/USD has only 719 of the 86,450 bars asked for" in result.stderr
    assert "no 1m candles from before 2024-03-04T12:51:00" in result.stderr

    server.now += 10 * HOUR
    download("--days", "60", markets=["BTC/USD"])

    assert saved(tmp_path) == true_closes(MIDNIGHT - 669 * MINUTE, MIDNIGHT + 650 * MINUTE, MINUTE)


@pytest.mark.parametrize(
    ("server", "days", "bar", "short"),
    [(Gate, 60, 15 * MINUTE, False), (Kraken, 2, 5 * MINUTE, False), (Kraken, 60, HOUR, True)],
    indirect=["server"],
)
def test_the_default_bar_is_the_shortest_that_reaches_back(download, server, tmp_path, days, bar, short):
    result = download("--days", days, markets=[server.markets[0].name])

    assert "Shorter ones do not reach as far back" in result.stderr
    assert ("has only 719 of the 1,440 bars" in result.stderr) == ("Warning" in result.stderr) == short
    start = MIDNIGHT - (719 * HOUR if short else days * DAY)
    assert saved(tmp_path) == true_closes(start, MIDNIGHT + 50 * MINUTE, bar)


@at(Gate)
@pytest.mark.parametrize("known", [True, False])
def test_a_depth_is_known_or_else_found_from_refusals(download, tmp_path, monkeypatch, known):
    if not known:
        monkeypatch.delitem(venues._VENUES, "gate")

    result = download("--days", "2", "--bar", "30s")

    assert (result.returncode, "has only 3,332 of the 5,860 bars" in result.stderr) == (0, True), (
        result.stderr
    )
    assert saved(tmp_path) == true_closes(MIDNIGHT + 50 * MINUTE - 3332 * 30_000, MIDNIGHT + 50 * MINUTE)


@at(Gate)
def test_gates_contracts_become_coins_also_in_a_file_that_states_no_unit(download, server, tmp_path):
    download("--bar", "1m", markets=["BTC/USDT:USDT"])
    table = pq.read_table(path := tmp_path / "bars/BTC_USDT_USDT.parquet")
    about = json.loads(table.schema.metadata[b"tailedge"])
    del about["volume"]
    old = table.select(["time", "symbol", "close", "open"]).append_column("volume", [[120.0] * len(table)])
    pq.write_table(old.replace_schema_metadata({"tailedge": json.dumps(about)}), path)

    for _ in range(2):
        server.now += MINUTE
        download(markets=["BTC/USDT:USDT"])

    assert pd.read_parquet(path).volume.tolist() == pytest.approx([120 * 0.0001] * 52)


@at(Binance, Coinbase)
def test_an_idle_market_is_flat_for_five_minutes_also_across_two_runs(download, server, tmp_path):
    server.idle["BTC"] = (MIDNIGHT + 48 * MINUTE, MIDNIGHT + 58 * MINUTE)
    for _ in range(2):
        download("--bar", "1m", markets=[server.markets[0].name])
        server.now += 10 * MINUTE

    flat = {MIDNIGHT + at * MINUTE: price("BTC", MIDNIGHT + 48 * MINUTE - 500) for at in range(49, 54)}
    before, after = ((MIDNIGHT + a * MINUTE, MIDNIGHT + b * MINUTE, MINUTE) for a, b in ((0, 48), (58, 60)))
    assert saved(tmp_path) == true_closes(*before) | flat | true_closes(*after)


def test_seconds_without_a_trade_do_not_set_a_bars_open(download, server, tmp_path):
    server.idle["BTC"] = (MIDNIGHT, MIDNIGHT + 29_000)

    download()

    first = pd.read_parquet(tmp_path / "bars/BTC_USDT.parquet").iloc[0]
    assert set(first[["open", "high", "low", "close"]]) == {price("BTC", MIDNIGHT + 29_500)}


def test_pages_of_seconds_become_30_second_bars_without_the_unfinished_one(download, server, tmp_path):
    result = download()

    assert result.returncode == 0, result.stderr
    assert [since - MIDNIGHT for _, _, since in server.pages] == [0, 1_000_000, 2_000_000]
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE)
    rows = pd.read_parquet(tmp_path / "bars/BTC_USDT.parquet")
    trades = price("BTC", MIDNIGHT + 500 + 1000 * np.arange(3000)).reshape(-1, 30)
    assert set(rows.volume) == {60}
    assert rows.open.tolist() == trades[:, 0].tolist()
    assert (rows.high.tolist(), rows.low.tolist()) == (trades.max(1).tolist(), trades.min(1).tolist())


def test_the_unfinished_last_candle_is_left_out_and_fetched_once_finished(download, server, tmp_path):
    download("--bar", "1m")
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE, MINUTE)

    server.now += 2 * MINUTE
    result = download("--bar", "1m")

    assert server.pages[-1][2] == MIDNIGHT + 50 * MINUTE
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 52 * MINUTE, MINUTE)
    assert "52 bars (2 new)" in result.stdout


@pytest.mark.parametrize("fault", ["empty", "drop", 500])
def test_a_passing_fault_loses_nothing(download, server, tmp_path, fault):
    server.faults.extend([None, fault])

    assert download().returncode == 0
    assert len(server.pages) == 4
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE)


def test_http_429_is_waited_out_for_as_long_as_the_exchange_asks(download, server, tmp_path):
    server.faults.extend([None, 429])

    assert download().returncode == 0
    assert server.pages[2][0] - server.pages[1][0] >= 1
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE)


def test_a_page_that_stays_empty_is_a_stated_hole_which_the_next_run_fills(download, server, tmp_path):
    server.faults.extend([None, "empty", "empty"])

    assert "34 missing" in download().stdout
    assert saved(tmp_path).items() < true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE).items()

    download()
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE)


def test_a_late_listing_and_an_outage_are_not_filled_in(download, server, tmp_path):
    server.listed, server.outage = MIDNIGHT + 10 * MINUTE, (MIDNIGHT + 20 * MINUTE, MIDNIGHT + 45 * MINUTE)

    result = download("--bar", "5m")

    assert "BTC/USDT has only 3 of the 10 bars asked for. It may be newly listed" in result.stderr
    assert [(time - MIDNIGHT) // MINUTE for time in saved(tmp_path)] == [15, 20, 50]


def test_a_failed_download_keeps_its_pages_and_resumes_after_them(download, server, tmp_path):
    server.faults.extend([None, *[500] * 6])

    failed = download()
    assert (failed.returncode, "run the same command later" in failed.stderr) == (1, True)
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 990_000)

    server.pages.clear()
    assert download().returncode == 0
    assert server.pages[0][2] == MIDNIGHT + 990_000
    assert saved(tmp_path) == true_closes(MIDNIGHT, MIDNIGHT + 50 * MINUTE)


def test_an_earlier_start_fetches_only_the_days_before(download, server, tmp_path):
    download("--bar", "1h", "--start", "2024-03-03", "--end", "2024-03-03")
    server.pages.clear()

    download("--bar", "1h", "--start", "2024-03-01", "--end", "2024-03-03")

    assert [since for *_, since in server.pages] == [MIDNIGHT - 4 * DAY]
    assert saved(tmp_path) == true_closes(MIDNIGHT - 4 * DAY, MIDNIGHT - DAY, HOUR)


def test_progress_is_one_task_for_what_all_the_markets_lack(download, server, tmp_path):
    download("--bar", "1h", "--start", "2024-03-03", "--end", "2024-03-03")
    days, reports = (date(2024, 3, 1), date(2024, 3, 3)), []
    history = History(server.name, ["BTC/USDT", "ETH/USDT"], tmp_path / "bars", *days, url=server.url)

    list(history.download(lambda _, done, total: reports.append((done / DAY, total / DAY))))

    assert list(dict.fromkeys(reports)) == [(0, 5), (2, 5), (5, 5)]


@pytest.mark.usefixtures("rate_limited")
def test_requests_keep_to_the_exchanges_rate_limit(download, server):
    download("--bar", "1m", "--days", "5")

    times = [time for time, *_ in server.pages]
    assert len(times) == 8
    assert np.diff(times).mean() >= 0.015  # ccxt spaces Binance's candle requests by 20 ms.


@pytest.mark.heavy
def test_two_commands_lead_from_nothing_to_a_backtest(download, cli, tmp_path):
    download("--bar", "1m", "--days", "6", markets=["btc/usdt", "ETH_USDT"])
    config = load_config(tmp_path / "tailedge.yaml")
    bars = read_bars(config.data)

    result = cli("backtest", tmp_path / "tailedge.yaml", "--out", tmp_path / "backtest")

    assert (bars.symbols, len(bars)) == (("BTC_USDT", "ETH_USDT"), 6 * 1440 + 50)
    assert (config.execution.fee_bps, config.feed.exchange.symbols) == (10, ("BTC/USDT", "ETH/USDT"))
    assert result.returncode == 0, result.stderr
    assert "verdict" in json.loads((tmp_path / "backtest/summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("server", "market", "listed", "fee"),
    [
        (Kraken, "BTC/USD", [], 80),
        (Kraken, "BTC/USD", [[0, 0.4]], 80),
        (Kraken, "BTC/USD", [[0, 0.9]], 90),
        (Binance, "BTC/USDT:USDT", None, 5),
    ],
    indirect=["server"],
)
def test_the_fee_is_marked_as_assumed_and_never_below_the_base_rate(
    download, server, tmp_path, market, listed, fee
):
    server.fees = listed
    download("--bar", "1m", markets=[market])

    config = load_config(tmp_path / "tailedge.yaml")
    assert (config.execution.fee_bps, config.verdict.assumed_costs) == (fee, True)
    assert [terms["fee_bps"] for terms in read_bars(config.data).terms.values()] == [fee]


def test_a_file_without_terms_gains_them_when_its_download_is_resumed(download, tmp_path):
    download("--bar", "5m", markets=["BTC/USDT:USDT"])
    [path], settings = tmp_path.glob("bars/*"), load_config(tmp_path / "tailedge.yaml").data
    table = pq.read_table(path)
    about = json.loads(table.schema.metadata[b"tailedge"])
    del about["terms"]
    pq.write_table(table.replace_schema_metadata({"tailedge": json.dumps(about)}), path)
    assert read_bars(settings).terms == {}

    download("--bar", "5m", markets=["BTC/USDT:USDT"])

    terms = read_bars(settings).terms["BTC_USDT_USDT"]
    assert [terms[name] for name in ("kind", "currency", "base", "volume_unit")] == [
        "future",
        "USDT",
        "BTC",
        1,
    ]


def test_a_perpetuals_funding_is_fetched_once_and_its_config_uses_it(download, server, tmp_path):
    markets = ["BTC/USDT", "BTC/USDT:USDT"]
    result = download("--bar", "1h", "--days", "9", markets=markets)
    server.now, server.funding_pages = server.now + 8 * HOUR, ()
    download("--days", "9", markets=markets)

    bars = read_bars(load_config(tmp_path / "tailedge.yaml").data)

    assert ("funding rates in" in result.stdout, "Warning" in result.stderr) == (True, False)
    assert len(server.funding_pages) == 1
    assert np.isnan(bars.funding_rate[:, 0]).all()
    assert bars.funding_rate[:, 1].tolist() == [{0: 1e-4, 8: -1e-4}.get(hour, 0) for hour in bars.index.hour]


@at(Gate)
def test_an_exchange_that_serves_no_funding_still_gives_its_bars(download, tmp_path):
    result = download("--bar", "5m", markets=["BTC/USDT:USDT"])

    assert (result.returncode, "BTC/USDT:USDT lacks funding" in result.stderr) == (0, True), result.stderr
    assert load_config(tmp_path / "tailedge.yaml").data.funding == ()


def test_an_edited_config_is_left_alone(download, tmp_path):
    (tmp_path / "tailedge.yaml").write_text("mine", encoding="utf-8")

    assert download("--bar", "5m").returncode == 0
    assert (tmp_path / "tailedge.yaml").read_text(encoding="utf-8") == "mine"


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ((), {"exchange": "binanse"}, "Did you mean binance?"),
        ((), {"markets": ["BTC/USD"]}, "Did you mean BTC/USDT?"),
        (("--bar", "1500ms"), {}, "Set --bar to one of 1s, 1m"),
        (("--bar", "0s"), {}, "Set --bar to one of 1s, 1m"),
        (("--bar", "soon"), {}, "is not a duration"),
        (("--start", "2024/3/6"), {}, "No finished bar"),
        (("--start", "03/04/2024"), {}, "could be 2024-03-04 or 2024-04-03"),
        (("--start", "2024-03-01", "--days", "2"), {}, "Give one of them"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(download, tmp_path, options, keywords, message):
    result = download(*options, **keywords)

    assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert not list(tmp_path.iterdir())


def test_files_of_another_bar_a_newer_format_or_unknown_origin_are_never_overwritten(download, tmp_path):
    download("--bar", "5m")
    path = tmp_path / "bars/BTC_USDT.parquet"
    assert "holds 5m bars from binance" in download("--bar", "1m").stderr

    table = pq.read_table(path)
    for about, message in ('{"format": 2}', "newer tailedge"), ("{", "is damaged"):
        pq.write_table(table.replace_schema_metadata({"tailedge": about}), path)
        before = path.read_bytes()

        assert message in download("--bar", "5m").stderr
        assert path.read_bytes() == before


def test_without_ccxt_the_message_names_the_extra(download, monkeypatch):
    monkeypatch.setitem(sys.modules, "ccxt", None)

    assert 'pip install "tailedge[ccxt]"' in download().stderr
