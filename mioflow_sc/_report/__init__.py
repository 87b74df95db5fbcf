"""The HTML report. It calls the public functions, and computes no result itself."""

from .page import report

__all__ = ["report"]
