import subprocess
import sys

import config_reference
import jsonschema
import pytest
from public_surface import SNAPSHOT, surface

from support.schema import SCHEMA, check_against_schema
from tailedge._config.load import bundled_configs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lines():
    return set(SNAPSHOT.read_text(encoding="utf-8").splitlines()), surface()


def test_nothing_that_was_released_is_gone(lines):
    released, present = lines

    assert sorted(released - present) == []


def test_nothing_is_public_by_accident(lines):
    released, present = lines

    assert sorted(present - released) == [], "Make these private, or promise them with `make docs`."


def test_the_config_page_and_the_schema_are_current():
    for path, text in config_reference.generated().items():
        assert path.read_text(encoding="utf-8") == text, "Run `make docs`."


def test_every_setting_is_explained():
    assert [key for key, node in config_reference.settings().items() if not node.get("description")] == []


def test_the_schema_accepts_our_configs_and_refuses_a_misspelt_key(cli, tmp_path):
    assert cli("schema").stdout == SCHEMA.read_text(encoding="utf-8")
    cli("init", tmp_path)

    for path in [*bundled_configs().values(), tmp_path / "tailedge.yaml"]:
        check_against_schema(path.read_text(encoding="utf-8"))
    with pytest.raises(jsonschema.ValidationError, match="hld"):
        check_against_schema("strategy: {hld: 1}")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "tailedge", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, encoding="utf-8", check=True)

    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "vectorbt", "zmq"}
