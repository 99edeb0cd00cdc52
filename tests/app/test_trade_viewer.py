import numpy as np
import pandas as pd
import pytest

from support.markets import closes, rule_set
from support.pages import layout_faults
from support.verdicts import SMALL_MARKET, market, noise
from tailedge import run_backtest
from tailedge._reports.backtest import trades
from tailedge._reports.page import Page
from tailedge.research.rules.rule_set import Rule

pytestmark = pytest.mark.slow

TARGET = "</script><img src=x onerror=window.hit=1>"
DECODED = """async () => {
    const content = JSON.parse(document.getElementById("trade-data").textContent);
    const all = new Trades(content, await unpack(content));
    return [...all.row].map((row, trade) => {
        const [column, entry, signals] = [all.target[trade], all.entry[trade], all.signalsOf(trade)];
        const exit = entry + all.held[trade];
        const rows = range(Math.max(signals[0].row - 10, 0), Math.min(exit + 11, all.clock.length));
        const names = [all.symbols[column], ...signals.map((signal) => signal.leader)];
        return {
            row, names, start: rows[0], triggers: signals.map((signal) => all.time(signal.row)),
            figures: [
                all.price(column, entry, all.entryPrice[trade]),
                all.price(column, exit, all.exitPrice[trade]),
            ],
            closes: names.map((name) => rows.map((at) => all.price(all.symbols.indexOf(name), at))),
        };
    });
}"""


def opened(page, folder, result):
    report = Page("Trades")
    trades.add_trades(report, result)
    report.write(folder / "page.html")
    page.goto((folder / "page.html").as_uri())
    page.wait_for_selector("body[data-ready]", timeout=120_000)


def backtest(bars, rules, hold, **execution):
    config = {"strategy": {"hold": hold}, "execution": execution, "verdict": SMALL_MARKET["verdict"]}
    return run_backtest(bars, config, rules=rule_set(*rules))


@pytest.fixture(scope="module")
def busy():
    """Opposed and overlapping signals on two targets, from a leader with holes."""
    bars = market(noise(days=4, assets=4))
    bars.close[50::37, 0] = np.nan
    pairs = [("a", "c", 1), ("b", "c", -1), ("d", "c", 1), ("a", "d", -1)]
    rules = [Rule(leader, "up", 0.0016, target, direction) for leader, target, direction in pairs]
    return bars, backtest(bars, rules, hold=4, slippage_bps=2, delay=1)


def test_a_netted_trade_shows_both_leaders_with_triggers_entry_and_exit(page, tmp_path):
    prices = {"zn": [100, 100, 97, 97, 97], "cu": [8, 8, 7, 7, 7], TARGET: [50, 50, 50, 49, 48]}
    rules = [Rule(leader, "down", -0.02, TARGET, -1) for leader in ("zn", "cu")]

    opened(page, tmp_path, backtest(closes(**prices), rules, hold=1, fill="close"))

    assert page.inner_text("#trade h3") == f"Trade 1: Short {TARGET}, +200.0 bp, +4,000.00 after costs"
    assert [line.split(": ")[1] for line in page.locator("#trade li").all_inner_texts()] == [
        f"zn down → sell {TARGET}",
        f"cu down → sell {TARGET}",
    ]
    drawn = page.evaluate("document.querySelector('.prices').data.map((t) => [t.name, [t.x, t.y]])")
    drawn = dict(drawn)
    assert drawn["zn"][1] == pytest.approx([0, 0, -3, -3, -3])
    assert drawn["Trigger"] == [[2, 2], pytest.approx([-3, -12.5])]
    assert (drawn["Entry"], drawn["Exit"]) == ([[2], [50]], [[3], [49]])
    assert "2 signals were netted" in page.inner_text("#trade figcaption")
    assert (page.locator("img").count(), page.evaluate("window.hit")) == (0, None)
    assert layout_faults(page) == []


def rows_shown_truly(page, bars, result):
    """The trades in the page, after checking the signals, fills and closes of each."""
    signals, bar = result.signals, pd.Timedelta(bars.bar)
    shown = page.evaluate(DECODED)

    for found in shown:
        trade = result.trades.iloc[found["row"]]
        held = (signals["time"] + bar < trade.exit_time) & (signals["time"] + 5 * bar > trade.entry_time)
        behind = signals[held & (signals["target"] == trade.symbol)]
        assert found["names"] == [trade.symbol, *behind["leader"]]
        assert found["triggers"] == behind["time"].dt.strftime("%Y-%m-%d %H:%M").tolist()
        assert found["figures"] == pytest.approx([trade.entry_price, trade.exit_price], rel=1e-6)
        for name, line in zip(found["names"], found["closes"], strict=True):
            true = bars.close[found["start"] :, bars.symbols.index(name)][: len(line)]
            np.testing.assert_allclose(line, true, rtol=1e-6)
    assert max(len(found["names"]) for found in shown) > 2
    return {found["row"] for found in shown}


def test_a_limit_keeps_the_largest_trades_and_the_page_says_so(page, tmp_path, busy, monkeypatch):
    monkeypatch.setattr(trades, "_MOST_CLOSES", 300)
    table = busy[1].trades

    opened(page, tmp_path, busy[1])

    shown = rows_shown_truly(page, *busy)
    assert shown == set(table["profit"].abs().nlargest(len(shown)).index)
    limit = f"only the {len(shown)} with the largest profit or loss are here, out of {len(table)}"
    assert limit in page.inner_text("main")


def test_any_trade_opens_by_keyboard_by_number_and_by_rank(page, tmp_path, busy):
    table = busy[1].trades
    opened(page, tmp_path, busy[1])
    assert rows_shown_truly(page, *busy) == set(table.index)
    assert "To keep this file small" not in page.inner_text("main")

    def number():
        return int(page.inner_text("#trade h3").split(":")[0].removeprefix("Trade "))

    page.focus("th:last-child button")
    seen = []
    for key in ("Tab", "ArrowDown", "PageDown", "End", "ArrowUp"):
        page.keyboard.press(key)
        seen.append(number())
    assert seen == [1, 2, 16, len(table), len(table) - 1]

    page.select_option("[name=Target]", "d")
    page.click("th:has-text('Profit')")
    assert number() == table.query("symbol == 'd'")["profit"].idxmin() + 1

    other = table.query("symbol == 'c'").index[-1] + 1
    page.fill("[name=number]", str(other))
    page.keyboard.press("Enter")
    assert number() == other

    page.select_option("[name=Target]", "d")
    page.fill("[name=from]", f"{table['entry_time'].max():%Y-%m-%d}")
    page.goto("about:blank")
    page.go_back()
    page.wait_for_selector("body[data-ready]", timeout=120_000)
    assert (page.input_value("[name=Target]"), page.input_value("[name=from]"), number()) == ("All", "", 1)
