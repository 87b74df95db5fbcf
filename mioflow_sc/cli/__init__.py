"""The `mioflow-sc` command. Nothing heavy is imported before a command runs."""

from ._main import main

__all__ = ["main"]
