"""The HTML report. It asks the public verbs, and computes no result itself."""

from .page import report

__all__ = ["report"]
