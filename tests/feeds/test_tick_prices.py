"""Prices at chosen moments, from invented ticks."""

import numpy as np
import pandas as pd
import pytest

from support.files import write
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.ticks.prices import tick_prices_at

HEADER = "time,symbol,last,bid,ask,volume"


def at(*texts):
    stamps = (text if "-" in text else f"2024-03-04 {text}" for text in texts)
    return np.array([pd.Timestamp(stamp, tz="Asia/Shanghai").value for stamp in stamps])


def test_price_is_the_one_that_stood_in_that_session(tmp_path):
    ticks = [
        "10:14:00.5,1,10,12",
        "10:14:01,1,12,14",
        "10:14:02,15,15,0",
        "10:20:00,1,90,92",
        "10:30:05,1,20,22",
    ]
    rows = [f"2024-03-04 {tick.replace(',', ',AP405,', 1)},5" for tick in ticks]
    settings = DataSettings(path=write(tmp_path / "t.csv", HEADER, *rows))
    expected = {
        **{"10:30:06": 21, "10:14:00.4": None, "10:14:00.501": 11, "10:14:01": 11, "10:14:01.001": 13},
        **{"10:15:00": 15, "10:15:01": None, "10:20:01": None, "10:30:01": None, "10:36:00": None},
    }

    found = tick_prices_at(settings, {"AP405": at(*expected), "absent": at("10:14:01")})

    np.testing.assert_array_equal(found["AP405"], np.array(list(expected.values()), dtype=float))
    assert np.isnan(found["absent"]).all()


@pytest.mark.parametrize(
    ("prefix", "rolls", "name"), [("x.", "none", "x.AP410"), ("x.", "continuous", "x.AP")]
)
def test_prices_at_the_closes_are_the_closes(tmp_path, prefix, rolls, name):
    random, rows = np.random.default_rng(0), []
    for day, volumes in {4: (9, 1), 5: (1, 9), 6: (1, 9)}.items():
        for n, second in enumerate(np.sort(random.uniform(0, 4500, 3000)).round(3)):
            time, far = pd.Timestamp(f"2024-03-0{day} 09:00") + pd.Timedelta(seconds=second), n % 2
            bid = 100 + 100 * far + random.integers(9)
            rows.append(f"{time},AP{405 + 5 * far},1,{bid},{bid + 1},{n * volumes[far]}")
    path = write(tmp_path / "t.csv", HEADER, *rows)
    settings = DataSettings(path=[{"path": path, "prefix": prefix}], rolls=rolls)
    bars = read_bars(settings).select([name])

    found = tick_prices_at(settings, {name: bars.times})

    assert bars.from_ticks
    assert (bars.close[0, 0] < 150, bars.close[-1, 0] > 150) == (rolls == "continuous", True)
    np.testing.assert_array_equal(found[name], bars.close[:, 0])


def test_bar_files_are_not_ticks(tmp_path):
    path = write(tmp_path / "A.csv", "time,close", "2024-03-04 09:01+08:00,1", "2024-03-04 09:02+08:00,2")

    assert not read_bars(DataSettings(path=path)).from_ticks
    assert np.isnan(tick_prices_at(DataSettings(path=path), {"A": at("09:02")})["A"]).all()
