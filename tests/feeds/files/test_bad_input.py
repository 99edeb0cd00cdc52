"""Damage, impossible values, duplicates, stray files and the limits."""

import gzip
import io
import random
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from support.files import clocks, read, span, walk, warned, write
from tailedge.errors import ConfigError, DataError
from tailedge.feeds.files.search import NoFilesError

HEADER = "time,symbol,close"
ROWS = [f"2024-03-01 02:0{n},A,{10 + n}" for n in range(1, 5)]
TEXT = "\n".join([HEADER, *ROWS, ""]).encode()


def zipped(data, name="A.csv"):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("2024-03-01 02:09,A,0", "the price of A is 0, and a price must be finite and above zero"),
        ("2024-03-01 02:09,A,-3", "the price of A is -3"),
        ("2024-03-01 02:09,A,inf", "the price of A is inf"),
        ("2024-03-01 02:09,A,ten", "in column close, 'ten' is not a number"),
        ("2024-02-30 02:09,A,10", "'2024-02-30 02:09' is not a date and time"),
        ("2024-03-01 25:09,A,10", "'2024-03-01 25:09' is not a date and time"),
        ("yesterday,A,10", "'yesterday' is not a date and time"),
        ("2024-03-01 02:09,,10", "the symbol is missing"),
        ("2024-03-01 02:09,A,10,5", "4 cells where the table has 3"),
        ("2024-03-01 02:09,10", "2 cells where the table has 3"),
    ],
)
def test_bad_row_is_refused_with_its_line_wherever_it_stands(tmp_path, line, row, problem):
    lines = [HEADER, *ROWS]
    lines[line - 1] = row

    with pytest.raises(DataError) as refusal:
        read(write(tmp_path / "x.csv", *lines))

    assert f"x.csv, line {line}: {problem}" in str(refusal.value)


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"", "is empty"),
        (HEADER.encode(), "has a header and no rows"),
        (b"<html><body>Too many requests</body></html>", "is not a table of times and prices"),
        (b"\x00\x01\x02\xff" * 50, "NUL byte"),
        (b"\x80\x04\x95abc", "is a pickle"),
        (gzip.compress(TEXT)[:-12], "is damaged or cut short"),
        (gzip.compress(TEXT)[:-8] + bytes(8), "is damaged or cut short"),
        (zipped(TEXT)[:-30], "is damaged or cut short"),
        (b"PAR1" + bytes(50), "is damaged or cut short"),
        (b"[[1709258400000,9,12,8,10,5],[17092", "is damaged or cut short"),
        (b"[" * 100_000, "is damaged or cut short"),
        (TEXT.replace(b"02:03", b"02:03Z"), "line 4: .*some times have a zone and some none"),
        (TEXT.replace(b"\n", b",n\n").replace(b"12,n", b'12,"n'), "line 3: a quote is never closed"),
        (
            b"open_time,close\n1.70926E+12,10\n1.70926E+12,11\n",
            "line 2: .*scientific notation by a spreadsheet",
        ),
        (b"time,close,close\n2024-03-01 02:01,1,2\n", "2 columns named 'close'"),
        (b"time,close\n1024-03-01 02:01,1\n2024-03-01 02:02,1\n", "line 2: .*is not a date"),
        (b"time,close\n2024-03-01 02:01,1\n", "only one time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_file_is_refused_with_its_cause(tmp_path, data, problem):
    (tmp_path / "x.csv").write_bytes(data)

    with pytest.raises(DataError, match=rf"^x\.csv.*{problem}"):
        read(tmp_path / "x.csv")


def test_missing_path_names_its_nearest_neighbour(tmp_path):
    write(tmp_path / "bars.csv", HEADER, *ROWS)

    with pytest.raises(NoFilesError, match=r"does not exist\. Did you mean bars\.csv"):
        read(tmp_path / "bras.csv")
    with pytest.raises(NoFilesError, match="holds no data files"):
        read(tmp_path / "*.parquet")
    with pytest.raises(ConfigError, match=r"Set data\.path"):
        read(())


def test_last_line_cut_short_is_left_out_with_a_warning(tmp_path):
    (tmp_path / "x.csv").write_bytes(TEXT + b"2024-03-01 02:05,A")

    bars = read(tmp_path / "x.csv")

    assert len(bars) == 4
    assert warned(bars, "line 6 is cut short")


def test_row_without_a_price_is_a_hole_and_is_mentioned(tmp_path):
    bars = read(write(tmp_path / "x.csv", HEADER, ROWS[0], "2024-03-01 02:02,A,n/a", *ROWS[2:]))

    assert np.isfinite(bars.returns()[:, 0]).tolist() == [False, False, True]
    assert warned(bars, "line 3 has no price")


def test_bad_price_outside_the_selected_days_or_symbols_does_no_harm(tmp_path):
    path = write(tmp_path / "x.csv", HEADER, "2024-02-20 02:01,A,-1", "2024-03-01 02:01,B,0", *ROWS)

    assert len(read(path, start="2024-03-01", symbols="A")) == 4


def test_exact_duplicates_are_dropped_and_counted(tmp_path):
    write(tmp_path / "early.csv", HEADER, *ROWS[:3], ROWS[0])
    write(tmp_path / "late.csv", f"{HEADER},volume", *(f"{row},5" for row in ROWS[1:]))

    bars = read(tmp_path)

    assert bars.close[:, 0].tolist() == [11, 12, 13, 14]
    assert warned(bars, "Duplicate rows were dropped: A (3)")


def test_conflicting_duplicates_are_an_error_with_both_lines(tmp_path):
    path = write(tmp_path / "x.csv", HEADER, *ROWS, "", "2024-03-01 02:02,A,99")

    with pytest.raises(
        DataError, match=r"line 7: .*02:02.* different closes \(12, 99\).*line 3\.\n.*data\.duplicates"
    ):
        read(path)
    assert read(path, duplicates="first").close[1, 0] == 12
    assert read(path, duplicates="last").close[1, 0] == 99


def test_stray_files_in_a_folder_are_passed_over_and_named(tmp_path):
    write(tmp_path / "A.csv", HEADER, *ROWS)
    write(tmp_path / "notes.txt", "Downloaded on 2024-03-02, 4 rows")
    write(tmp_path / "holidays.csv", "date,name", "2024-01-01,New Year")
    write(tmp_path / "fees.csv", "symbol,fee", "A,0.5")
    write(tmp_path / "config.json", '{"exchange": "none"}')
    write(tmp_path / "README.md", "Prices")
    write(tmp_path / "._A.csv", "\0\5")
    write(tmp_path / "results" / "summary.json", "{}")
    write(tmp_path / "results" / "equity.csv", "time,strategy", "2024-03-01 02:01,1")

    bars = read(tmp_path)

    assert (bars.symbols, clocks(bars)[0]) == (("A",), "02:01")
    assert sum(warning.startswith("Passed over") for warning in bars.warnings) == 4


def test_empty_file_in_a_folder_is_refused_since_an_asset_would_vanish(tmp_path):
    write(tmp_path / "A.csv", HEADER, *ROWS)
    write(tmp_path / "B.csv")

    with pytest.raises(DataError, match=r"B\.csv is empty"):
        read(tmp_path)


def test_recording_of_a_newer_format_is_refused(tmp_path):
    table = pa.table({"time": span("2024-03-01", "2024-03-01 00:01"), "close": [1, 2]})
    parquet.write_table(table.replace_schema_metadata({"tailedge": '{"format": 4}'}), tmp_path / "A.parquet")

    with pytest.raises(DataError, match=r"has format 4.*Upgrade"):
        read(tmp_path)


def _repeated_parquet():
    buffer = io.BytesIO()
    parquet.write_table(
        pa.table({"time": pa.nulls(6_000_000, pa.int64()), "close": pa.nulls(6_000_000)}), buffer
    )
    return buffer.getvalue()


OVERSIZED = {
    "line": (lambda: TEXT + b"9" * (3 << 20) + b"\n", "line longer than the limit of 1 MiB"),
    "endless line": (lambda: gzip.compress(b"9" * (1 << 20)) * 1000, "line longer than the limit"),
    "columns": (lambda: b"time" + b",a" * 30_000 + b"\n", "30,001 columns, over the limit of 20,000"),
    "gzip": (
        lambda: gzip.compress(TEXT * 30) + gzip.compress(TEXT[18:] * 10_000) * 2000,
        "expands to more than 100",
    ),
    "zip": (lambda: zipped(bytes(40 << 20)), "expands to more than 100"),
    "workbook": (lambda: zipped(bytes(40 << 20), "xl/workbook.xml"), "expands to more than 100"),
    "blank lines": (
        lambda: (
            b"time"
            + b"".join(b",s%d" % n for n in range(300))
            + b"\n2024-03-01"
            + b",1" * 300
            + b"\n" * 9_000_000
            + b"2024-03-02,1\n"
        ),
        "2 cells where the table has 301",
    ),
    "parquet": (_repeated_parquet, "expands to more than 100"),
    "grid": (
        lambda: (
            pd.DataFrame(
                {
                    "time": pd.date_range("2024-03-01", periods=9000, freq="min"),
                    "symbol": range(9000),
                    "close": 1,
                }
            )
            .to_csv(index=False)
            .encode()
        ),
        "share almost no bars",
    ),
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_file_over_a_limit_is_refused_in_little_memory(tmp_path, kind):
    make, problem = OVERSIZED[kind]
    (tmp_path / "x.csv").write_bytes(make())

    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=problem):
            read(tmp_path / "x.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert peak < 150e6


@pytest.mark.parametrize("form", ["csv", "gzip", "zip", "parquet", "feather", "json", "xlsx"])
def test_randomly_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, form):
    frame = pd.DataFrame(
        {"time": span("2024-03-01 02:01", "2024-03-01 02:08"), "symbol": "A", "close": walk(8)}
    )
    text, buffer = frame.to_csv(index=False).encode(), io.BytesIO()
    if form in ("parquet", "feather", "xlsx"):
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(buffer)
    plain = {"csv": text, "gzip": gzip.compress(text, mtime=0), "zip": zipped(text)}
    whole = (plain | {"json": frame.to_json(orient="records", date_format="iso").encode()}).get(
        form
    ) or buffer.getvalue()
    chance, refused = random.Random(0), 0
    for _ in range(25):
        data, at = bytearray(whole), chance.randrange(len(whole))
        data[at : at + chance.choice([1, 1, 9, len(data)])] = chance.randbytes(1)
        (tmp_path / "x.csv").write_bytes(data)
        try:
            read(tmp_path / "x.csv")
        except DataError:
            refused += 1

    assert refused
