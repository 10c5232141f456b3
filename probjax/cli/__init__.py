"""The `probjax` command."""

from probjax.cli.commands import main

__all__ = ["main"]
