"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(*names: str, help: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, show_default=False, **more)


Scenario = Annotated[Path, typer.Argument(help="A scenario.toml.")]
Settings = Annotated[
    list[str] | None,
    option("--set", metavar="KEY=VALUE", help="Change a scenario key. Repeatable."),
]
Out = Annotated[Path, option("--out", help="The result folder.")]
Overwrite = Annotated[bool, option("--overwrite", help="Replace an earlier result in the folder.")]
Jobs = Annotated[int | None, option(min=1, help="Runs at a time. Default: one a core.")]
Scheduler = Annotated[
    str | None, option(metavar="ADDRESS", help="Run on this Dask scheduler. Default: here.")
]
