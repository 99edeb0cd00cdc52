"""A job that cannot fit in memory says so, and what to change, before its long work."""

import pytest

import tailedge
from tailedge.core.jobs import memory
from tailedge.errors import DataError
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.feeds.export import write_bars

MARKET = SimulationSettings(assets=4, days=20, pairs=0)  # 36,000 prices in each of five fields.


@pytest.fixture(scope="module")
def bars():
    return simulate_market(MARKET).bars


def test_bars_are_neither_read_nor_simulated(bars, tmp_path, monkeypatch):
    write_bars(bars, tmp_path / "bars.parquet")
    monkeypatch.setenv("TAILEDGE_MEMORY_GB", "0.001")
    short = r"9,000 bars of 4 symbols needs about 1.44 MB of memory, and 1 MB is free\. "

    with pytest.raises(DataError, match=short + "Name fewer files"):
        tailedge.load_bars(tmp_path / "bars.parquet")
    with pytest.raises(DataError, match=short + "Lower data.simulate"):
        simulate_market(MARKET)


@pytest.mark.parametrize(
    ("job", "refusal"),
    [(tailedge.run_backtest, "Trading 8,100 bars of 4 symbols"), (tailedge.fit_rules, "A fit of 4 symbols")],
)
def test_no_pair_is_tested(bars, monkeypatch, job, refusal):
    monkeypatch.setenv("TAILEDGE_MEMORY_GB", "0.0005")
    steps = []

    with pytest.raises(DataError, match=refusal):
        job(bars, {"walk_forward": {"train": "2d"}}, progress=lambda label, *_: steps.append(label))

    assert not {"Fitting", "Testing pairs"} & set(steps)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("own", "root", "limits", "free"),
    [
        ("/", "/", {"": 1000}, 700),
        ("/system.slice/a:b.service", "/", {"system.slice": None, "system.slice/a:b.service": 900}, 600),
        ("/job/step/task", "/", {"": None, "job": 800, "job/step": 5000, "other_job": 400}, 500),
        ("/docker/1f/worker", "/docker/1f", {"": 2000, "worker": 1000}, 700),
        ("/elsewhere", "/docker/1f", {"": 2000}, 1700),
        ("/job", "/", {"": None, "job": None}, None),
    ],
    ids=["container", "systemd", "slurm", "inside a container", "outside the mount", "no limit"],
)
def test_the_least_room_in_its_own_cgroup_and_those_above_counts(
    tmp_path, monkeypatch, version, own, root, limits, free
):
    kind, controller, name, unlimited, key = {
        1: ("cgroup", "memory", "memory.limit_in_bytes", 2**63 - 4096, "total_rss"),
        2: ("cgroup2", "", "memory.max", "max", "anon"),
    }[version]
    (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other_job\n0:{controller}:{own}\n")
    (tmp_path / "mountinfo").write_text(f"40 36 0:36 {root} {tmp_path}/fs rw shared:9 - {kind} cgroup rw\n")
    for group, limit in limits.items():
        (folder := tmp_path / "fs" / group).mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{limit or unlimited}\n")
        (folder / "memory.stat").write_text(f"{key} 300\nfile 600\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)

    assert memory.free_memory() == free if free else memory.free_memory() > 1e6


def test_a_file_larger_than_the_disk_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"pairs\.csv needs about 1,000,000,000\.0 GB in .* Use Parquet"):
        memory.require_disk(1e18, tmp_path, "pairs.csv", "Use Parquet.")
