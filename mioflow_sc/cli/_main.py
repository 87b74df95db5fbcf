"""Running a command, and turning its errors and warnings into plain lines."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from ._fitting import demo, fit, report, validate
from ._results import abundance, compare, drivers, fates, graph, info, pace, trends

_OPTIONS = (
    "use_rep|groupby|groups|key|device|gene_symbols|layer|terminal|time|within|reference|chance|"
    "obsm|(?:condition|replicate|clone|cluster)_key"
)

app = typer.Typer(
    help="Continuous trajectories, fates and gene trends from a single-cell time course.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_ASKING = (trends, graph, fates, drivers, compare, abundance, pace)
for command in (report, info, fit, validate, *_ASKING, demo):
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    os.environ.setdefault("MPLBACKEND", "agg")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    if not sys.stderr.isatty():
        os.environ.setdefault("TQDM_DISABLE", "1")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="mioflow-sc")
        except (ValueError, OSError, MemoryError) as error:
            print(f"Error: {_as_options(str(error) or 'Out of memory.')}", file=sys.stderr)
            sys.exit(1)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {_as_options(str(message))}", file=sys.stderr)


def _as_options(message: str) -> str:
    """Reword the advice of the Python interface for the command line."""

    def times(match: re.Match[str]) -> str:
        pairs = re.findall(r"'(.*?)': (\d+)", match[1])
        return " ".join(f"--times '{label}={time}'" for label, time in pairs)

    message = re.sub(r"times=\{(.*)\}", times, message).replace("times=", "--times")
    message = message.replace("normalize=False", "--no-normalize")
    message = message.replace("normalize=True", "--normalize")
    message = re.sub(r"mf\.tl\.fit\((\w+=)\)", r"mf.tl.fit \1", message)
    message = re.sub(r"mf\.tl\.(fit|fates)(\(.*?\))?", r"mioflow-sc \1", message)
    message = re.sub(rf"\b({_OPTIONS})=", lambda m: f"--{m[1].replace('_', '-')} ", message)
    return re.sub(r"(--[a-z-]+) (?=[ .,:])", r"\1", message)
