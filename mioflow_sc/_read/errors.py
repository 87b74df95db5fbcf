"""What a reader raises when it knows why a file will not do."""

from __future__ import annotations


class RefusedError(ValueError):
    """Its message goes on after "Cannot read the file as its format:"."""
