"""The whole config: one section for each layer's settings model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, PrivateAttr, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from tailedge._config.document import Document
from tailedge.backtest.settings import BacktestSettings, section
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.settings import FeedSettings
from tailedge.signals.live.operate.settings import AlertSettings
from tailedge.signals.live.settings import LiveSettings, RefitSettings


class Config(BacktestSettings):
    """A tailedge config. Only `data` is required."""

    feed: FeedSettings = section()
    live: LiveSettings = section()
    refit: RefitSettings = section()
    alerts: AlertSettings = section()

    _folder: Path = PrivateAttr()
    _document: Document | None = PrivateAttr(None)

    @field_validator("execution")
    @classmethod
    def _shared_with_execution(cls, execution: ExecutionSettings, info: ValidationInfo) -> ExecutionSettings:
        """Fits, accounts and the live service get this section alone."""
        sections = {"targets": info.data.get("research"), "trusted_stamps": info.data.get("verdict")}
        unset = {key: own for key, own in sections.items() if own and not getattr(execution, key)}
        shared = {key: getattr(own, key) for key, own in unset.items()}
        if shared.get("targets") and (hedge := getattr(info.data.get("strategy"), "hedge", None)):
            shared["targets"] += (hedge,)
        return execution.model_copy(update=shared)

    def model_post_init(self, context: Any) -> None:
        self._folder = (context or {}).get("folder") or Path.cwd()


def fields_of(
    model: type[BaseModel], under: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], FieldInfo]]:
    """Every setting at any depth, by its key."""
    for name, field in model.model_fields.items():
        key = (*under, field.alias or name)
        yield key, field
        for inner in types_in(field.annotation):
            if issubclass(inner, BaseModel):
                yield from fields_of(inner, key)


def types_in(annotation: Any) -> Iterator[type]:
    if isinstance(annotation, type):
        yield annotation
    elif get_origin(annotation) is not dict:
        for argument in get_args(annotation):
            yield from types_in(argument)
