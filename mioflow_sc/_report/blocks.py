"""What a page is made of. All text in here is plain: the template escapes it."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

from .._utils.files import table_text
from .._utils.messages import warn

_DPI = 150
_SHOWN = 84
"""CSS pixels to the inch."""
_MOST_PIXELS = 1.5e6


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    kind: ClassVar[str] = "text"
    words: str


@dataclass(frozen=True)
class Picture:
    """A figure, as the address of a PNG that holds it."""

    source: str
    width: int
    """In CSS pixels."""
    description: str

    @classmethod
    def from_axes(cls, axes: Any, description: str) -> Picture:
        """Take the figure of what a plot returned, and close it."""
        figure = (axes[0] if isinstance(axes, list) else axes).figure
        (width, height), drawn, packed = figure.get_size_inches(), io.BytesIO(), io.BytesIO()
        try:
            # Left to savefig, the layout would cost a second drawing.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
                figure.set_layout_engine("none")
            figure.savefig(
                drawn, dpi=min(_DPI, (_MOST_PIXELS / width / height) ** 0.5), format="tif"
            )
        finally:
            plt.close(figure)
        # With 256 colours, a cloud of cells takes a third of the room.
        image = Image.open(drawn).convert("RGB")
        image.quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "png")
        return cls(_address("image/png", packed.getvalue()), round(_SHOWN * width), description)


@dataclass(frozen=True)
class Figures:
    """Pictures that stand side by side where there is room, with one caption."""

    kind: ClassVar[str] = "figures"
    pictures: list[Picture]
    caption: str


@dataclass(frozen=True)
class Cell:
    """An entry of a table."""

    text: str = ""
    is_number: bool = False
    genes: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """A table that can be read and saved."""

    kind: ClassVar[str] = "table"
    name: str
    caption: str
    frame: pd.DataFrame
    gene_column: str | None = None
    """The column whose entries lead to the genes' trends. Each is a name, or a tuple of them."""

    @property
    def rows(self) -> list[list[Cell]]:
        links = [name == self.gene_column for name in self.frame.columns]
        return [list(map(_cell, row, links)) for row in self.frame.itertuples(index=False)]

    @property
    def genes(self) -> list[str]:
        return [gene for row in self.rows for cell in row for gene in cell.genes]

    @property
    def source(self) -> str:
        """The address of a CSV. Its byte-order mark tells a spreadsheet that it is UTF-8."""
        flat = self.frame.map(lambda value: ", ".join(value) if isinstance(value, tuple) else value)
        return _address("text/csv", table_text(flat, float_format="%.6g").encode("utf-8-sig"))


@dataclass(frozen=True)
class Check:
    """One answer to how far the results can be trusted."""

    subject: str
    outcome: Literal["passed", "caution", "not checked"]
    words: str


@dataclass
class Section:
    """A part of the page, and what it adds to the summary."""

    name: str
    title: str
    blocks: list[Any] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    opening: Figures | None = None
    """A picture for the top of the page."""

    def say(self, words: str) -> None:
        self.blocks.append(Text(words))

    def show(self, axes: Any, description: str, caption: str) -> None:
        self.blocks.append(Figures([Picture.from_axes(axes, description)], caption))

    @contextmanager
    def unless_refused(self, what: str) -> Iterator[None]:
        """Let a part be missing, with the reason, if its verb refuses these data."""
        try:
            yield
        except ValueError as error:
            self.say(words := f"The report lacks {what}. {error}")
            warn(words)


def counted(n: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def in_words(names: Sequence[str], most: int = 6) -> str:
    """Join some names as a sentence does."""
    parts = list(names) if len(names) <= most else [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _cell(value: Any, is_gene: bool) -> Cell:
    if is_gene:
        return Cell(genes=value if isinstance(value, tuple) else [value])
    if pd.isna(value):
        return Cell(is_number=True)
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    if not isinstance(value, Real):
        return Cell(str(value))
    whole = isinstance(value, Integral) or 1000 <= abs(float(value)) < 1e9
    return Cell(f"{value:,.0f}" if whole else f"{value:.3g}", is_number=True)


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{b64encode(content).decode()}"
