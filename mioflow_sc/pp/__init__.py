"""Preprocessing: expression and time."""

from ._expression import preprocess, recipe_moon19
from ._growth import growth_prior
from ._time import bin_time, parse_time

__all__ = ["bin_time", "growth_prior", "parse_time", "preprocess", "recipe_moon19"]
