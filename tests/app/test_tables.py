"""Tables on a terminal that is too narrow for them."""

import io

import pandas as pd
import pytest
from rich.console import Console

from tailedge import _terminal as terminal
from tailedge._reports.columns import print_table

TRIAL = {
    "rank": "1",
    "strategy.trigger_quantile": "0.995",
    "strategy.name": "expected_gain",
    "execution.slippage_bps": "1.0",
    "verdict": "too little data",
    "deflated_sharpe": 0.7031,
    "sharpe": 2.814,
    "net": 0.0047,
}


@pytest.fixture
def printed(monkeypatch):
    def lines(row, width, *, is_terminal=True):
        console = Console(file=io.StringIO(), force_terminal=is_terminal, color_system=None, width=width)
        monkeypatch.setattr(terminal, "out", console)
        print_table(pd.DataFrame([row]))
        return console.file.getvalue().splitlines()

    return lines


@pytest.mark.parametrize("width", [30, 60, 80, 120])
def test_no_name_or_number_is_broken_or_cut_at_any_width(printed, width):
    words = " ".join(printed(TRIAL, width)).split()

    assert {"trigger_quantile", "slippage_bps", "expected_gain", "0.995", "0.703", "+0.47%"} <= set(words)


def test_a_table_fits_80_columns_by_wrapping_at_spaces(printed):
    assert max(map(len, printed(TRIAL, 80))) == 80


def test_a_pipe_gets_each_row_on_one_line(printed):
    _, _, row = printed(TRIAL, 80, is_terminal=False)

    assert " ".join(row.split()) == "1 0.995 expected_gain 1.0 too little data 0.703 2.81 +0.47%"


def test_settings_keep_their_sections_only_if_their_names_are_alike(printed):
    headings, *_ = printed({"refit.train": "5d", "walk_forward.train": "9d", "strategy.hold": "2"}, 80)

    assert headings.split() == ["refit.train", "walk_forward.train", "hold"]


def test_a_heading_with_a_decimal_point_is_not_taken_for_a_setting(printed):
    assert printed({"97.5% interval": "1 to 2"}, 80)[0] == "97.5% interval"
