"""Preprocessing: expression and time."""

from ._expression import preprocess, recipe_moon19
from ._time import bin_time, parse_time

__all__ = ["bin_time", "parse_time", "preprocess", "recipe_moon19"]
