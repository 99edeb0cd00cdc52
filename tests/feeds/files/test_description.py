"""Detection describes a file, and reading follows the description."""

from collections import Counter
from dataclasses import replace

from support.files import clocks, write
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.feeds.files.detect.describe import describe_files
from tailedge.feeds.files.load import open_files
from tailedge.feeds.files.read.bars import read_bar_files
from tailedge.feeds.files.request import Request
from tailedge.feeds.read import read_data
from tailedge.feeds.settings import DataSettings

ROWS = [f"2024-03-01 09:0{minute}:00,10,11,9,1{minute},5,50" for minute in (1, 2, 3)]
JOINQUANT = ["time,open,high,low,close,volume,money", *ROWS]


def facts(path, **settings):
    [file] = read_data(DataSettings(path=path, **settings)).files
    reasons = file.description.reasons
    return [f"{name}: {fact} ({', '.join(reasons[name])})" for name, fact in file.description.facts().items()]


def test_description_says_whether_each_fact_was_stated_known_or_guessed(tmp_path):
    lines = facts(write(tmp_path / "X_1m.csv", *JOINQUANT), stamp="open")

    assert lines[0] == "layout: JoinQuant (known, by its header)"
    assert lines[1].startswith("columns: time 1, close 5, open 2, ")
    assert lines[1].endswith("(stated, by the header)")
    assert lines[2:] == [
        "symbols: X (guessed, by its name)",
        "zone: Asia/Shanghai (known, the layout's)",
        "bar: 1m (guessed, by its rows)",
        "stamp: open (stated, as set)",
        "values: prices (guessed, by its rows)",
    ]


def test_reading_follows_a_changed_description(tmp_path):
    request = Request(DataSettings(path=write(tmp_path / "X.csv", *JOINQUANT)), SymbolFilter(()))
    [file], _, _ = describe_files(open_files(request)[0], request)

    def closes(**changes):
        changed = replace(file, description=replace(file.description, **changes))
        [bars] = read_bar_files([changed], request, Counter())
        return clocks(bars)

    assert closes() == ["01:01", "01:02", "01:03"]
    assert closes(zone="Asia/Tokyo", stamp="open") == ["00:02", "00:03", "00:04"]
