import csv
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from support.markets import closes
from tailedge.core.storage.tables import escape_cell, json_text, unescape_cell, write_csv
from tailedge.core.time import format_duration, format_times, from_index, parse_duration


def test_a_missing_price_costs_no_other_asset_a_return():
    returns = closes(a=[100, None, 100, 125], b=[8, 10, 5, 5]).returns()

    np.testing.assert_array_equal(returns.T, [[np.nan, np.nan, np.nan, 0.25], [np.nan, 0.25, -0.5, 0]])


def test_adjusted_closes_skip_the_jump_of_a_roll_even_after_a_missing_bar():
    bars = closes(a=[100, 110, None, 220, 240])
    rolled = replace(bars, roll=np.array([[False], [False], [False], [True], [False]]))

    np.testing.assert_array_equal(rolled.adjusted_close()[:, 0], [100, 110, np.nan, 110, 120])


def test_the_bar_that_closes_at_midnight_belongs_to_the_day_before():
    bars = closes(start="2024-03-01 23:59:30Z", a=[1, 1, 1])

    assert bars.days.astype(str).tolist() == ["2024-03-01", "2024-03-01", "2024-03-02"]


def test_selecting_an_unknown_symbol_names_the_nearest():
    with pytest.raises(ValueError, match=r"no symbol 'RB'\. Did you mean rb\?"):
        closes(rb=[1]).select(["RB"])


def test_the_fingerprint_follows_the_prices():
    assert closes(a=[1, None]).fingerprint() == closes(a=[1, -np.nan]).fingerprint()
    assert closes(a=[1, 2]).fingerprint() != closes(a=[1, 3]).fingerprint()


@pytest.mark.parametrize(
    ("text", "spelled"), [("30s", "30s"), ("60 sec", "1m"), ("5Min", "5m"), ("1.5h", "90m")]
)
def test_durations_are_read_in_any_common_spelling(text, spelled):
    assert format_duration(parse_duration(text)) == spelled


def test_times_carry_the_offset_that_held_on_their_day():
    times = from_index(pd.DatetimeIndex(["2024-03-08 21:00Z", "2024-03-11 20:00Z"]))

    assert format_times(times, "America/New_York").tolist() == [
        "2024-03-08T16:00:00-05:00",
        "2024-03-11T16:00:00-04:00",
    ]


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", "\t=a", " =a", "'=a"])
def test_a_formula_is_written_as_text_and_read_back_whole(text):
    assert escape_cell(text) == f"'{text}"
    assert unescape_cell(escape_cell(text)) == text


def test_a_table_keeps_negative_numbers_and_leading_zeros():
    times = pd.DatetimeIndex(["2024-03-01 09:00:30", None], tz="Asia/Shanghai")
    frame = pd.DataFrame({"time": times, "symbol": ["000300", "=x"], "n": [-1, 2], "selected": [True, False]})
    written = io.StringIO()

    write_csv(frame, written)

    assert written.getvalue().splitlines()[1:] == ["2024-03-01T09:00:30+08:00,000300,-1,true", ",'=x,2,false"]


def test_csv_numbers_read_back_as_they_were(tmp_path):
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, np.nan, np.inf, -np.inf, 1e-4, 9.9e-5, 1e15, 1e16, 5e-324, 1.0, 0.1 + 0.2]
    any_size = rng.standard_normal(30_000) * 10.0 ** rng.integers(-8, 20, 30_000)
    numbers = np.concatenate([edges, any_size, any_size.round(2)])
    frame = pd.DataFrame({"x": numbers, "short": numbers.astype(np.float32)})

    for table in (frame, frame[["x"]][:20], frame[:0]):
        write_csv(table, tmp_path / "table.csv")
        back = pd.read_csv(tmp_path / "table.csv", dtype=object, skip_blank_lines=False)
        pd.testing.assert_frame_equal(back.astype(table.dtypes), table, check_exact=True)


def test_a_name_with_any_line_break_stays_in_its_cell():
    written = io.StringIO(newline="")

    write_csv(pd.DataFrame({"symbol": ["a\rb", "c\nd", 'e,"f']}), written)

    written.seek(0)
    assert list(csv.reader(written)) == [["symbol"], ["a\rb"], ["c\nd"], ['e,"f']]


def test_json_holds_no_nan():
    assert "".join(json_text([np.float64("nan"), float("inf"), np.int64(3)]).split()) == "[null,null,3]"
