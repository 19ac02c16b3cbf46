"""`tomoserve keys`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from tomoserve.service.access.keys import Keys

app = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Create, list and revoke API keys."
)

DataDir = Annotated[
    Path | None,
    typer.Option("--data-dir", metavar="DIR", help="The service's data folder."),
]


def _keys(data_dir: Path | None) -> "Keys":
    from tomoserve.service.access.keys import Keys
    from tomoserve.service.settings import load_settings

    return Keys(data_dir or load_settings().data_dir)


@app.command()
def create(
    owner: Annotated[str, typer.Argument(metavar="OWNER", help="Whose data the key sees.")],
    data_dir: DataDir = None,
) -> None:
    """Print a new key. From the first key on, the service asks for one."""
    key, secret = _keys(data_dir).create(owner)
    print(f"Key {key.id} for {key.owner}. Keep it now: it is not shown again.", file=sys.stderr)
    print(secret)


@app.command("list")
def list_(data_dir: DataDir = None) -> None:
    """Show every key's id, owner and state."""
    keys = _keys(data_dir).list()
    if not keys:
        print("There are no keys, so the service answers only on loopback.", file=sys.stderr)
    width = max((len(key.owner) for key in keys), default=0)
    for key in keys:
        state = f"revoked {key.revoked:%Y-%m-%d}" if key.revoked else "active"
        print(f"{key.id}  {key.owner:{width}}  created {key.created:%Y-%m-%d}  {state}")


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `keys list` shows it.")],
    data_dir: DataDir = None,
) -> None:
    """End a key at once. Its owner's data stays."""
    key = _keys(data_dir).revoke(key_id)
    print(f"Revoked key {key.id} of {key.owner}.")
