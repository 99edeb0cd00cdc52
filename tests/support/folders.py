"""A working folder with files of simulated quotes, in which B may follow A's sharpest falls."""

import json
from pathlib import Path

import yaml

from support.planted import QUICK, bars_of, following, noise

SETTINGS = {
    "data": {"path": "bars.parquet", "calendar": "24x7", "stamp": "close"},
    "research": QUICK | {"horizons": [1, 2, 4]},
    "walk_forward": {"train": "10d", "test": "20d"},
    "strategy": {"trigger_quantile": 0.995},
    "execution": {"fee_bps": 1, "shortable": True},
    "verdict": {"resamples": 999, "placebos": 99},
}


def market(bps=(0, 30), days=30, seed=0):
    return bars_of(following(bps, noise(days, 2, seed))).to_frame().iloc[:-2]


def prepare(frame, **sections):
    frame.to_parquet("bars.parquet")
    merged = {name: SETTINGS.get(name, {}) | sections.get(name, {}) for name in SETTINGS | sections}
    Path("c.yaml").write_text(yaml.safe_dump(merged))


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
