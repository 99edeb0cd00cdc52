import os

import pytest

from tailedge import InputError
from tailedge.core.storage.outputs import Output, single_file


def write(folder, *names, text="new", kind="backtest", reads=()):
    with Output(folder, kind, reads).staged() as staging:
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def contents(folder):
    """Without the kept runs."""
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    return {
        name: (folder / name).read_text() for name in names if not name.startswith((".tailedge-", "runs/"))
    }


def fail_halfway(folder):
    with Output(folder, "backtest").staged() as staging:
        (staging / "summary.json").write_text("half")
        raise KeyboardInterrupt


def test_a_failed_run_leaves_earlier_results_intact(tmp_path):
    write(tmp_path, "summary.json", text="old")

    with pytest.raises(KeyboardInterrupt):
        fail_halfway(tmp_path)

    assert contents(tmp_path) == {"summary.json": "old"}


def test_a_new_run_removes_the_last_runs_files_and_no_others(tmp_path):
    write(tmp_path, "summary.json", "rules/a.json", text="old")
    (tmp_path / "rules/mine.json").write_text("mine")

    write(tmp_path, "summary.json", "rules/b.json")

    assert contents(tmp_path) == {"summary.json": "new", "rules/b.json": "new", "rules/mine.json": "mine"}


def test_a_file_in_place_of_the_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "out").write_text("mine")

    with pytest.raises(InputError, match="Cannot write results into"):
        write(tmp_path / "out", "summary.json")


@pytest.mark.parametrize("earlier_run", [False, True])
def test_a_file_that_the_user_wrote_or_changed_is_refused_and_nothing_changes(tmp_path, earlier_run):
    if earlier_run:
        write(tmp_path, "summary.json", "trades.csv", text="old")
    (tmp_path / "trades.csv").write_text("odd")
    before = contents(tmp_path)

    with pytest.raises(InputError, match=r"trades\.csv would be replaced, and is yours"):
        Output(tmp_path, "backtest").check()
    with pytest.raises(InputError, match="is yours"):
        write(tmp_path, "summary.json", "trades.csv")

    assert contents(tmp_path) == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_result_that_is_read_through_a_link_is_neither_replaced_nor_deleted(tmp_path, link):
    write(tmp_path / "out", "trades.csv", text="old")
    link(tmp_path / "out/trades.csv", tmp_path / "input.csv")

    with pytest.raises(InputError, match="one of the files to read"):
        write(tmp_path / "out", "trades.csv", reads=[tmp_path / "input.csv"])
    write(tmp_path / "out", "summary.json", reads=[tmp_path / "input.csv"])

    assert contents(tmp_path / "out") == {"trades.csv": "old", "summary.json": "new"}


def test_runs_of_different_kinds_stay_whole_and_the_newest_has_the_plain_names(tmp_path):
    write(tmp_path, "report.html", "pairs.csv", kind="fit", text="fit 1")
    write(tmp_path, "report.html", kind="backtest", text="backtest")
    write(tmp_path, "report.html", kind="sweep", text="sweep")
    assert contents(tmp_path)["fit-report.html"] == contents(tmp_path)["pairs.csv"] == "fit 1"

    write(tmp_path, "report.html", kind="fit", text="fit 2")

    assert contents(tmp_path) == {
        "report.html": "fit 2",
        "backtest-report.html": "backtest",
        "sweep-report.html": "sweep",
    }


def test_an_export_replaces_its_own_file_and_no_result_of_a_run(tmp_path):
    write(tmp_path, "trades.csv")
    for text in ("first", "second"):
        with single_file(tmp_path / "bars.csv", "bars") as scratch:
            scratch.write_text(text)

    with pytest.raises(InputError, match="would be replaced"), single_file(tmp_path / "trades.csv", "bars"):
        pass

    assert contents(tmp_path) == {"trades.csv": "new", "bars.csv": "second"}


@pytest.mark.parametrize("manifest", ["", "summary.json\nunit-profit.csv\nwindows.csv\nrules/r1.json"])
def test_an_earlier_releases_results_are_replaced_and_the_users_files_beside_them_stay(tmp_path, manifest):
    rules = '{\n  "format": 1,\n  "id": "r1",\n  "bar": "30s",\n  "timezone": "UTC"'
    mine = {"rules/mine.json": rules, "trades.csv": "time,price\n"}
    theirs = {
        "summary.json": '{\n  "format": 1,\n  "verdict": "edge",\n  "simulated": true,\n  "oos_start": ""',
        "unit-profit.csv": "time,1%,5%\n",
        "windows.csv": "train_start,train_end,start,end,rules,selected\n,,,,r1,0\n",
        "rules/r1.json": rules,
    }
    (tmp_path / "rules").mkdir()
    for name, text in (mine | theirs | ({".tailedge-files": manifest} if manifest else {})).items():
        (tmp_path / name).write_text(text)

    write(tmp_path, "summary.json")

    assert contents(tmp_path) == mine | {"summary.json": "new"}
