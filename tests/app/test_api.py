import pandas as pd
import pytest

from tailedge import InputError, fit_rules, load_bars, load_config, run_backtest

pytestmark = pytest.mark.slow

CONFIG = {
    "data": {"simulate": {"assets": 3, "days": 24, "pairs": 1, "effect": 6}},
    "walk_forward": {"train": 20, "test": 2},
}


@pytest.fixture(scope="module")
def frame():
    return load_bars(CONFIG)


def test_a_config_its_long_frame_and_a_wide_one_give_the_same_rules(frame):
    wide = frame.pivot(index="time", columns="symbol", values="close")
    wide.attrs = {}

    expected = fit_rules(CONFIG).rules

    assert ("SIM01", "down", "SIM02") in [(rule.leader, rule.side, rule.target) for rule in expected.rules]
    assert fit_rules(frame, {}).rules.id == expected.id
    # Closes alone are entered a bar later than quotes, so only the test of λ is the same.
    assert fit_rules(wide, {}).pairs["lambda"].equals(fit_rules(frame, {}).pairs["lambda"])


def test_a_backtest_of_the_frame_equals_one_of_the_config_and_stays_labelled_simulated(frame):
    direct, by_frame = run_backtest(CONFIG), run_backtest(frame, {"walk_forward": CONFIG["walk_forward"]})

    assert len(direct.signals) > 0
    pd.testing.assert_frame_equal(by_frame.signals, direct.signals)
    pd.testing.assert_frame_equal(by_frame.equity, direct.equity)
    assert by_frame.summary["simulated"]


def test_open_stamps_are_moved_once_when_the_frame_comes_back_with_its_config(tmp_path):
    path = tmp_path / "bars.csv"
    path.write_text("time,a,b\n2024-03-01 00:00,100,50\n2024-03-01 00:01,90,50\n2024-03-01 00:02,90,49\n")
    rules = tmp_path / "rules.json"
    rules.write_text(
        '{"format": 1, "id": "mine", "rules": '
        '[{"leader": "a", "side": "down", "threshold": -0.02, "target": "b", "direction": -1}]}'
    )
    data = {"path": path, "stamp": "open", "timezone": "UTC"}
    config = load_config({"data": data, "execution": {"fill": "close"}})

    result = run_backtest(load_bars(config), config, rules=rules)

    assert result.signals["time"].tolist() == [pd.Timestamp("2024-03-01 00:02Z")]
    assert result.summary["gross_bps_per_signal"] == pytest.approx(200)


def test_files_load_by_path_with_settings_as_keywords(tmp_path):
    (tmp_path / "000300.csv").write_text("time,close\n2024-03-01 09:31,10\n2024-03-01 09:32,11\n")

    frame = load_bars(tmp_path, timezone="Asia/Shanghai", stamp="close")

    assert frame.iloc[0].tolist() == [pd.Timestamp("2024-03-01 09:31+08:00"), "000300", 10]
    with pytest.raises(InputError, match="Did you mean timezone"):
        load_bars(tmp_path, timezon="UTC")


def test_arguments_in_the_wrong_order_are_named(frame):
    with pytest.raises(InputError, match=r"\(bars, config\)"):
        run_backtest(CONFIG, frame)


def test_prices_that_are_no_frame_are_refused(frame):
    for prices in (frame["close"], frame["close"].to_numpy()):
        with pytest.raises(InputError, match="Give a config, or the bars as a DataFrame"):
            run_backtest(prices)
