"""The `distmc` command: arguments in, text out."""

from distmc.cli.commands import main

__all__ = ["main"]
