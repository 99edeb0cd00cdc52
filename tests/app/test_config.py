import re
from datetime import date, timedelta

import pytest
from pydantic import ValidationError

from tailedge import ConfigError, load_config
from tailedge._config.document import parse_document
from tailedge._config.load import bundled_configs, dump_config

DATA = "data: {path: bars/*.csv}\n"


@pytest.fixture
def load(tmp_path):
    def run(text, *overrides):
        path = tmp_path / "my.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path, overrides)

    return run


def test_the_documented_config_loads(load, tmp_path):
    config = load("""
data:
  path: bars/*.csv
  bar: 30s
  timezone: Asia/Shanghai
  stamp: close
  calendar: china-futures
  start: 2023-12-01
  end: 2024-04-10
research: {preset: robust, seed: 0}
walk_forward: {train: 40d, test: 5d}
strategy: {name: tail_pairs, trigger_quantile: 0.995, hold: 1}
execution: {delay: 0, fee_bps: 0, slippage_bps: 0}
live: {feed: "tcp://127.0.0.1:5555", signals: "tcp://127.0.0.1:5556", state: state/,
       status: "127.0.0.1:8050"}
refit: {schedule: "30 15 * * mon-fri"}
""")

    assert config.data.path == (tmp_path / "bars/*.csv",)
    assert (config.data.bar, config.data.end) == (timedelta(seconds=30), date(2024, 4, 10))
    assert config.live.state == tmp_path / "state"


def test_default_paths_lie_beside_the_config_too(load, tmp_path):
    assert load(DATA).live.state.parent == tmp_path


def test_yaml_1_1_makes_no_guesses():
    values = parse_document("a: [21:00, 000300, NO, 1e5, 0x1f, on]", "x").values

    assert values == {"a": ["21:00", "000300", "NO", "1e5", "0x1f", "on"]}


def test_symbols_stay_text(load):
    assert list(load("data: {path: a, symbols: [000300, NO, 1.10]}").data.symbols) == ["000300", "NO", "1.10"]


def test_a_strategys_parameters_are_typed_as_json_would(load):
    params = "{n: 3, q: 1e-3, flag: true, code: 000300, at: 21:00, word: NO, text: '3', none: null}"

    assert load(f"{DATA}strategy: {{name: 'a:B', params: {params}}}").strategy.params == {
        **{"n": 3, "q": 0.001, "flag": True, "code": "000300"},
        **{"at": "21:00", "word": "NO", "text": "3", "none": None},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA + "strategy:\n  hld: 2", "line 3: strategy.hld is not a setting. Did you mean hold?"),
        (DATA + "stratgy: {}", "line 2: stratgy is not a setting. Did you mean strategy?"),
        ("dta: {path: a}", "line 1: dta is not a setting. Did you mean data?"),
        (DATA + "strategy:\nhold: 2", "line 3: hold is not a setting. Did you mean strategy.hold?"),
        (DATA + "strategy: {hold:2}", "Put a space after the colon"),
        (DATA + "strategy:\n  hold: 1\n  hold: 2", "line 4: strategy.hold is set twice (first on line 3)"),
        (DATA + DATA, "line 2: data is set twice"),
        (DATA + "strategy:\n  hold: 1.5", "line 3: strategy.hold is '1.5', but must be a whole number"),
        (DATA + "strategy:\n  hold: 0", "but must be greater than or equal to 1"),
        (DATA + "strategy:\n  weight:", "strategy.weight is empty"),
        (DATA + "strategy:\n  weight: nan", "must be a finite number"),
        (DATA + "strategy:\n  weight: 0,5", "must be a number such as 0.5"),
        (DATA + "strategy: {sizing: lamda}", "Did you mean lambda?"),
        (DATA + "strategy: {name: tail_pair}", "Did you mean tail_pairs?"),
        (DATA + "strategy: fast", "line 2: strategy is 'fast', but must be a mapping"),
        ("data: {path: a, timezone: Asia/Shangai}", "Did you mean Asia/Shanghai?"),
        ("data: {path: a, bar: 30}", "data.bar: '30' is not a duration"),
        ("strategy: {hold: 1}", "data is required"),
        ("", "is empty"),
        ("- a", "does not hold"),
        ("data:\n\tpath: a", "line 2: not valid YAML"),
        ("data:\n  path: *.csv", "starts with * needs quotes"),
        ('data:\n  path: "C:\\Users\\q"', "a backslash is an escape"),
        (DATA + "---\n" + DATA, "line 3: a second document"),
        ("data: !!python/object/apply:os.getcwd []", "is not supported"),
    ],
)
def test_a_mistake_gives_its_place_and_the_way_out(load, text, message):
    with pytest.raises(ConfigError, match=rf"my\.yaml.*{re.escape(message)}"):
        load(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "gbk"])
def test_a_config_is_read_as_editors_save_it(load, encoding):
    assert load(f"# 配置\r\n{DATA}strategy:\r\n  hold: 2  # 持有\r\n".encode(encoding)).strategy.hold == 2


def test_merged_keys_give_way_to_written_ones():
    assert parse_document("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}", "x").values["b"] == {"x": "1", "y": "3"}


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
        "a: &a [*a]",
        "a: &a {<<: *a}",
        "a: " + "[" * 5000,
        "#" * 2_000_000,
    ],
    ids=["aliases", "cycle", "merge cycle", "nesting", "size"],
)
def test_a_config_beyond_the_limits_is_refused(load, text):
    with pytest.raises(ConfigError, match=r"100,000 values|32 deep|1 MiB"):
        load(text)


def test_overrides_replace_values_and_are_named_in_errors(load):
    config = load(DATA + "strategy: {hold: 3}", "strategy.hold=2", "data.path=*.csv")
    assert (config.strategy.hold, config.data.path[0].name) == (2, "*.csv")

    with pytest.raises(ConfigError, match=r"^--set strategy\.hold: strategy\.hold is 'x'"):
        load(DATA + "strategy: {hold: 3}", "strategy.hold=x")
    with pytest.raises(ConfigError, match=r"section\.key=value"):
        load(DATA, "strategy.hold")


def test_a_config_is_frozen_and_varying_it_leaves_it_unchanged(load):
    config = load(DATA + "strategy: {weight: 0.2}")

    varied = load_config(config, {"strategy.hold": 4})

    assert (varied.strategy.hold, varied.strategy.weight, varied.data) == (4, 0.2, config.data)
    assert load_config(config, {"research.seed": 1}).strategy.hold is None
    with pytest.raises(ValidationError):
        config.strategy.hold = 2


@pytest.mark.parametrize("name", bundled_configs())
def test_a_resolved_config_loads_to_the_same_settings(load, name):
    resolved = dump_config(load_config(name))

    assert dump_config(load(resolved)) == resolved


def test_an_unknown_config_name_suggests_a_bundled_one():
    with pytest.raises(ConfigError, match=r"Did you mean demo\?"):
        load_config("dmeo")


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("data: {timezone: Asia/Beijing}", r"Did you mean Asia/Shanghai\?"),
        ("data: {timezone: New York}", r"Did you mean America/New_York\?"),
        ("data: {timezone: CST}", "Use an IANA name"),
        ("data: {encoding: idna}", "is not an encoding"),
        ("data:\n  path:\u00a0bars\n  bar: 30s", "line 3.*no-break"),
    ],
)
def test_a_near_miss_gets_advice_that_leads_to_the_right_value(load, text, advice):
    with pytest.raises(ConfigError, match=advice):
        load(text)


def test_a_name_that_starts_with_a_tilde_is_an_ordinary_path(load, tmp_path):
    assert load("data: {path: ~old bars.csv}").data.path == (tmp_path / "~old bars.csv",)
    with pytest.raises(ConfigError, match="neither a file nor"):
        load_config("~old config.yaml")


@pytest.mark.parametrize("encoding", ["gbk", "utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_chinese_folder_is_read_in_any_encoding_that_notepad_saves(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes("data: {path: 行情}\n".encode(encoding))

    assert load_config(tmp_path / "a.yaml").data.path == (tmp_path / "行情",)
