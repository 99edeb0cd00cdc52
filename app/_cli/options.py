"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from tailedge._cli.control import Control
    from tailedge._config.model import Config

ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A YAML file, or the name of a bundled one such as demo.")
]
StateArgument = Annotated[
    str, typer.Argument(metavar="CONFIG|STATE", help="The service's config, or its state folder itself.")
]
SourceArgument = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA|CONFIG",
        help="A folder, files or a glob of bars or ticks, for which a config is chosen and saved. Or a YAML "
        "file, or the name of a bundled one such as demo.",
    ),
]
VerboseOption = Annotated[
    bool, typer.Option("--verbose", help="Print every warning, reason and table, not one screen.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override one setting. May be repeated."),
]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
RulesOption = Annotated[
    Path | None, typer.Option("--rules", metavar="FILE", help="Use this rules.json and fit nothing.")
]


def load(config: str, overrides: list[str] | None) -> "Config":
    from tailedge._config.load import load_config

    return load_config(config, overrides or ())


def control(source: str, overrides: list[str] | None) -> "Control":
    from tailedge._cli.control import Control

    return Control(source, overrides or [])
