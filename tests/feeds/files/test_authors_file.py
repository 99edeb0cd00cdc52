"""The layout in which the paper's authors publish their prices. The prices here are invented."""

import numpy as np
import pandas as pd
import pytest

from support.files import read
from tailedge.feeds.files.read import ticks as tick_files
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.ticks.prices import tick_prices_at

PAPER = {"bar": "30s", "timezone": "Asia/Shanghai", "calendar": "china-futures-day"}
SPANS = [
    ("01 09:00", "01 10:15"),
    ("01 10:30", "01 11:30"),
    ("01 13:30", "01 15:00"),
    ("02 09:00", "02 10:15"),
]


@pytest.fixture(scope="module")
def prices():
    """Two rows a second, with a jump of 10% between segments. MA is listed late."""
    parts = [pd.date_range(f"2022-08-{start}", f"2022-08-{end}", freq="500ms") for start, end in SPANS]
    segments = np.repeat(range(len(parts)), list(map(len, parts)))
    steps = np.random.default_rng(0).integers(-1, 2, (len(segments), 2)).cumsum(axis=0)
    values = ((40_000 + 4000 * segments[:, None] + steps) / 10).astype(np.float32)
    frame = pd.DataFrame(values, parts[0].append(parts[1:]).rename("Timeindex"), ["asset.rb_0", "asset.MA_0"])
    frame.iloc[:10_000, 1] = np.nan
    return frame.assign(**{"info.segment_index": segments, "info.tradingday": frame.index.strftime("%Y%m%d")})


def at(frame, index):
    rows = frame.reindex(index.tz_localize(None))[["asset.MA_0", "asset.rb_0"]]
    return rows.to_numpy(float).round(1)


@pytest.mark.parametrize("form", ["as is", "small chunks", "sampled", "irregular", "epochs", "false UTC"])
def test_bars_close_at_the_price_of_their_own_time(tmp_path, monkeypatch, prices, form):
    frame = prices.reset_index()
    if form == "small chunks":
        monkeypatch.setattr(tick_files, "_CHUNK_BYTES", 50_000)
    on_grid = (frame["Timeindex"] == frame["Timeindex"].dt.floor("30s")).to_numpy()
    if form in ("sampled", "irregular"):
        frame = frame[on_grid | (np.random.default_rng(1).random(len(frame)) < 0.3 * (form == "irregular"))]
    if form in ("epochs", "false UTC"):
        origin = pd.Timestamp("1970-01-01 08:00" if form == "epochs" else "1970-01-01")
        frame["Timeindex"] = (frame["Timeindex"] - origin) // pd.Timedelta("1ms")
    frame.set_index("Timeindex").to_parquet(tmp_path / "price_df_v2.parquet")

    bars = read(tmp_path, **PAPER)

    assert (bars.symbols, len(bars)) == (("MA", "rb"), 600)
    np.testing.assert_array_equal(bars.close, at(prices, bars.index))
    assert np.flatnonzero(bars.roll[:, 1]).tolist() == [150, 270, 450]
    assert np.isfinite(bars.returns()[:, 1]).sum() == 596


@pytest.mark.parametrize("step", [1, 60])
def test_no_return_crosses_segments_even_where_the_calendar_has_no_break(tmp_path, prices, step):
    frame = prices[:6001:step].copy()
    later = frame.index > "2022-08-01 09:20:15"
    frame.loc[later, "info.segment_index"], frame.loc[later, "asset.rb_0"] = 9, 8000
    frame.to_parquet(tmp_path / "p.parquet")

    bars = read(tmp_path, calendar="24x7", symbols="rb")

    assert np.nanmax(np.abs(bars.returns())) < 0.01
    assert bars.index[bars.roll[:, 0]].strftime("%T").tolist() == ["09:20:30"]


def test_full_file_needs_no_settings_and_gives_the_range_and_any_moments_price(tmp_path, prices):
    prices.to_parquet(tmp_path / "p.parquet")
    moments = pd.date_range("2022-08-01 14:00:00.5", periods=9, freq="7500ms", tz="Asia/Shanghai")

    bars = read(tmp_path)
    found = tick_prices_at(DataSettings(path=tmp_path), {"rb": moments.as_unit("ns").asi8})

    second = prices["asset.rb_0"].iloc[61:121].astype(float).round(1)
    assert (len(bars), bars.calendar.timezone) == (600, "Asia/Shanghai")
    assert [bars.open[1, 1], bars.high[1, 1], bars.low[1, 1]] == [second.iloc[0], second.max(), second.min()]
    np.testing.assert_array_equal(found["rb"], at(prices, moments)[:, 1])
