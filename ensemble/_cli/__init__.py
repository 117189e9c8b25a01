"""The `ensemble` command. Its modules import the engine late, so that `--help` is instant."""

from ensemble._cli.app import main

__all__ = ["main"]
