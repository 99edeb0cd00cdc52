"""The config's JSON Schema, for editors."""

from datetime import timedelta
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from tailedge._config.model import Config
from tailedge.core.storage.tables import json_text
from tailedge.core.time import format_duration


class _AsWritten(GenerateJsonSchema):
    """Describes values as a config spells them, without titles that only repeat a key."""

    def encode_default(self, dft: Any) -> Any:
        return format_duration(dft) if isinstance(dft, timedelta) else super().encode_default(dft)

    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        """Allow what our validators do: one value in place of a list, and text in place of a mapping."""
        described = super().function_before_schema(schema)
        if described.get("type") != "array":
            return described
        item = described["items"]
        one = {"anyOf": [item, {"type": "string"}]} if "$ref" in item else item
        return {"anyOf": [described | {"items": one}, one]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def config_schema() -> str:
    schema = _unwrapped(Config.model_json_schema(schema_generator=_AsWritten))
    return json_text({"$schema": _AsWritten.schema_dialect, **schema})


def _unwrapped(node: Any) -> Any:
    """Join the lines of descriptions."""
    if isinstance(node, dict):
        return {key: _unwrapped(value) for key, value in node.items()}
    return " ".join(node.split()) if isinstance(node, str) else node
