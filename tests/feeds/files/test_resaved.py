"""One small table, saved in many ways. Each must give the clean file's bars."""

import bz2
import gzip
import json
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.files import clocks, listing, read, span, walk, warned, write
from tailedge.errors import DataError
from tailedge.feeds.files.formats import delimited
from tailedge.feeds.files.parse import parsed_file

pytestmark = pytest.mark.slow

TIMES = [time for time in span("2024-03-13 13:01", "2024-03-13 13:03") for _ in range(2)]
CLEAN = pd.DataFrame(
    {"time": TIMES, "symbol": ["000300", "NA"] * 3, "close": [3712.5, 998, 3713, 999.25, 1e4, 1001]}
)
EXPECTED = [(f"{t:%Y-%m-%d %H:%M:%S}+0000", s, c) for t, s, c in CLEAN.itertuples(index=False)]
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = TEXT.splitlines()


def spelled(pattern):
    return CLEAN.to_csv(index=False, date_format=pattern).encode()


def grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return (
        CLEAN.assign(close=[f"{c:,.2f}".translate(marks) for c in CLEAN["close"]])
        .to_csv(index=False, sep=";")
        .encode()
    )


def epochs(unit, kind=int):
    return CLEAN.assign(time=[kind(t.value // unit) for t in TIMES]).to_csv(index=False).encode()


FORMS = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "gbk": TEXT.replace(HEADER, "时间,代码,收盘价").encode("gbk"),
    "cp1252": TEXT.replace(HEADER, "Date,Ticker,Clôture").encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no last newline": TEXT.rstrip().encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "bars": TEXT.replace(",", "|").encode(),
    "spaces": TEXT.replace(",", "   ").encode(),
    "padded": TEXT.replace(",", " , ").encode(),
    "quoted": CLEAN.to_csv(index=False, quoting=1).encode(),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=",").encode(),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ","),
    "thousands spaces": grouped("\u202f", ","),
    "capitals": TEXT.replace(HEADER, " TIME,Symbol ,<Close>").encode(),
    "reordered with an index": CLEAN[["close", "time", "symbol"]].to_csv().encode(),
    "trailing separators": TEXT.replace("\n", ",\n").encode(),
    "title": f"sep=,\nPrices,,\nExported,2024-03-14,\n\n{TEXT}".encode(),
    "units": TEXT.replace(HEADER, f"{HEADER}\n,,USD").encode(),
    "footer": f"{TEXT}\nSource: somewhere, somehow, 2024, all rights reserved\nTotal,,20423.75\n".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,\n  \n").encode(),
    "comments": "\n".join(["# prices", HEADER, *ROWS[:2], "# lunch", *ROWS[2:]]).encode(),
    "joined files": "\n".join([HEADER, *ROWS[:4], HEADER, *ROWS[4:]]).encode(),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]).encode(),
    "text marks": TEXT.replace("000300", '"=""000300"""').encode(),
    "note over two lines": CLEAN.assign(note="a\nb").to_csv(index=False).encode(),
    **{
        pattern: spelled(pattern)
        for pattern in (
            *("%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M", "%d-%b-%Y %H:%M"),
            *(
                "%a, %B %d, %Y %H:%M",
                "%Y%m%d%H%M",
                "%Y%m%d%H%M%S",
                "%Y%m%dT%H%M%SZ",
                "%Y-%m-%d %H:%M:%S.000 UTC",
            ),
        )
    },
    "seconds": epochs(10**9),
    "float milliseconds": epochs(10**6, float),
    "nanoseconds": epochs(1),
    "spreadsheet days": CLEAN.assign(time=[t.value / 86_400e9 + 25_569 for t in TIMES])
    .to_csv(index=False)
    .encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "parquet": CLEAN.to_parquet(),
    "json records": CLEAN.to_json(orient="records", date_format="iso").encode(),
    "json lines": CLEAN.to_json(orient="records", date_format="iso", lines=True).encode(),
    "json split": CLEAN.to_json(orient="split", date_format="iso").encode(),
    "json columns": json.dumps(CLEAN.astype({"time": str}).to_dict("list")).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_resaved_file_gives_the_clean_files_bars(tmp_path, form):
    (tmp_path / "bars.csv").write_bytes(FORMS[form])

    assert listing(read(tmp_path / "bars.csv")) == EXPECTED


def test_workbook_with_a_title_and_a_sheet_of_notes_gives_the_clean_files_bars(tmp_path):
    with pd.ExcelWriter(tmp_path / "bars.xlsx") as book:
        pd.DataFrame({"About": ["Invented prices"]}).to_excel(book, sheet_name="Notes", index=False)
        CLEAN.replace({"000300": 300}).to_excel(book, sheet_name="Bars", index=False, startrow=2, startcol=1)
        book.sheets["Bars"]["A1"] = "Prices"
        for row in (4, 6, 8):
            book.sheets["Bars"].cell(row, 3).number_format = "000000"

    assert listing(read(tmp_path / "bars.xlsx")) == EXPECTED


def test_workbook_with_a_sheet_for_each_symbol_names_them_by_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "bars.xlsx") as book:
        for symbol, rows in CLEAN.groupby("symbol"):
            rows[["time", "close"]].to_excel(book, sheet_name=symbol, index=False)

    assert listing(read(tmp_path / "bars.xlsx")) == EXPECTED


def test_dates_that_could_be_day_or_month_first_ask_for_the_setting(tmp_path):
    path = write(tmp_path / "A.csv", "time,close", "01/02/2024 09:01,10", "01/02/2024 09:02,11")

    with pytest.raises(
        DataError, match=r"'01/02/2024' may have the day or the month first.*data\.date_order"
    ):
        read(path)
    assert clocks(read(path, date_order="dmy"), "%b") == ["Feb", "Feb"]
    assert clocks(read(path, date_order="mdy"), "%b") == ["Jan", "Jan"]


def test_one_late_date_settles_the_order_for_its_file_and_the_others(tmp_path):
    times = [*span("2024-02-01 09:01", "2024-02-01 13:00"), pd.Timestamp("2024-02-13 09:01")]
    write(tmp_path / "A.csv", "time,close", *(f"{time:%d/%m/%Y %H:%M},10" for time in times))
    write(tmp_path / "B.csv", "time,close", *(f"{time:%d/%m/%Y %H:%M},10" for time in times[:5]))

    assert set(clocks(read(tmp_path), "%b")) == {"Feb"}


def test_commas_that_could_be_decimals_or_thousands_ask_for_the_setting(tmp_path):
    path = write(tmp_path / "A.csv", "time;close", "2024-03-01 09:01;1,234", "2024-03-01 09:02;1,235")

    with pytest.raises(DataError, match=r"line 2: .*'1,234' may mark decimals or thousands.*data\.decimal"):
        read(path)
    assert read(path, decimal="comma").close[0, 0] == 1.234
    assert read(path, decimal="point").close[0, 0] == 1234


def german(folder, closes, volume="7", header="Datum;Schluss;Volume"):
    """The last close comes long after the rows from which the file is first judged."""
    times = span("2024-03-13 09:01", "2024-03-13 12:00")
    closes = [closes[0]] * (len(times) - len(closes)) + closes
    rows = (f"{time:%d.%m.%Y %H:%M};{close};{volume}" for time, close in zip(times, closes, strict=True))
    return write(folder / "A.csv", header, *rows)


@pytest.mark.parametrize(
    ("closes", "volume", "expected"),
    [
        (["2.795", "2.796"], "1.234.567", [2795, 2796]),
        (["2.795", "2.795,5"], "7", [2795, 2795.5]),
        (["995", "1.020"], "7", [995, 1020]),
        (["2.795", "2.79"], "7", [2.795, 2.79]),
        (["2.795", "2.796"], "0.5", [2.795, 2.796]),
        (["2795", "2796"], "7", [2795, 2796]),
    ],
)
def test_thousands_points_are_settled_by_any_other_number(tmp_path, closes, volume, expected):
    assert read(german(tmp_path, closes, volume)).close[-2:, 0].tolist() == expected


def test_points_that_could_be_decimals_or_thousands_ask_for_the_setting(tmp_path):
    path = german(tmp_path, ["2.795", "2.800"], header="time;close;volume")

    with pytest.raises(DataError, match=r"A\.csv: the point in '2\.795' may mark .*data\.decimal"):
        read(path)
    assert read(path, decimal="comma").close[0, 0] == 2795
    assert read(path, decimal="point").close[0, 0] == 2.795


def test_decimal_comma_that_first_appears_late_is_still_found(tmp_path):
    *early, last = span("2024-03-01 09:01", "2024-03-01 12:00")

    bars = read(
        write(tmp_path / "A.csv", "time;close", *(f"{time};3712" for time in early), f"{last};3712,5")
    )

    assert bars.close[-2:, 0].tolist() == [3712, 3712.5]


def test_symbol_in_a_guessed_encoding_is_flagged_and_the_setting_mends_it(tmp_path):
    path = write(tmp_path / "x.csv", HEADER, *(row.replace("NA", "Сбер") for row in ROWS), encoding="cp1251")

    assert warned(read(path), "set data.encoding")
    assert read(path, encoding="cp1251").symbols == ("000300", "Сбер")


@given(
    odd=st.dictionaries(
        st.integers(1, 299), st.sampled_from(["", " ", ",", "# note", "time,close"]), max_size=4
    ),
    bad=st.integers(125, 298),
    size=st.integers(200, 5000),
)
def test_chunk_size_and_odd_lines_change_neither_bars_nor_line_numbers(tmp_path_factory, odd, bad, size):
    closes = walk(300)
    rows = [
        f"{time},{close}"
        for time, close in zip(span("2024-03-01 00:01", "2024-03-01 05:00"), closes, strict=True)
    ]
    lines = [
        "time,close",
        *(line for n, row in enumerate(rows) for line in ([odd[n], row] if n in odd else [row])),
    ]
    path = tmp_path_factory.mktemp("chunks") / "A.csv"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parsed_file, "_CHUNK_BYTES", size)
        patch.setattr(parsed_file, "_BYTES_A_SERIES", 0)
        patch.setattr(delimited, "_LINE_BY_LINE_BYTES", 100)

        np.testing.assert_array_equal(read(write(path, *lines)).close[:, 0], closes)
        line = lines.index(rows[bad])
        lines[line] += "x"
        with pytest.raises(DataError, match=f"line {line + 1}: "):
            read(write(path, *lines))
