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
"""Pixels to the inch at which a figure is drawn. A convention."""
_CSS_PIXELS_PER_INCH = 84
"""The size at which it is shown. A convention."""
_MAX_PIXELS = 1.5e6
"""A larger figure is drawn at a lower resolution. Bounds the size of the page."""


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    kind: ClassVar[str] = "text"
    text: str


@dataclass(frozen=True)
class Picture:
    """A figure, as the data URL of a PNG."""

    source: str
    width: int
    """In CSS pixels."""
    description: str

    @classmethod
    def from_axes(cls, axes: Any, description: str) -> Picture:
        """Take the figure of what a plot returned, and close it."""
        figure = (axes[0] if isinstance(axes, list) else axes).figure
        width, height = figure.get_size_inches()
        dpi = min(_DPI, (_MAX_PIXELS / width / height) ** 0.5)
        drawn = io.BytesIO()
        try:
            # Left to savefig, the layout would cost a second drawing.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
                figure.set_layout_engine("none")
            figure.savefig(
                drawn, dpi=dpi, format="tif"
            )  # Uncompressed, as it is read back at once.
        finally:
            plt.close(figure)
        # With 256 colours, a cloud of cells takes a third of the room.
        image = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        png = io.BytesIO()
        image.save(png, "png")
        source = _data_url("image/png", png.getvalue())
        return cls(source, round(_CSS_PIXELS_PER_INCH * width), description)


@dataclass(frozen=True)
class Figures:
    """Pictures that stand side by side where there is room, with one caption."""

    kind: ClassVar[str] = "figures"
    pictures: list[Picture]
    caption: str


@dataclass(frozen=True)
class Entry:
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
    def rows(self) -> list[list[Entry]]:
        links = [name == self.gene_column for name in self.frame.columns]
        return [list(map(_entry, row, links)) for row in self.frame.itertuples(index=False)]

    @property
    def genes(self) -> list[str]:
        return [gene for row in self.rows for entry in row for gene in entry.genes]

    @property
    def source(self) -> str:
        """The data URL of a CSV. Its byte-order mark tells a spreadsheet that it is UTF-8."""
        flat = self.frame.map(lambda value: ", ".join(value) if isinstance(value, tuple) else value)
        return _data_url("text/csv", table_text(flat, float_format="%.6g").encode("utf-8-sig"))


@dataclass(frozen=True)
class Lookup:
    """A field for a gene's name, and the data from which lookup.js draws its trends."""

    kind: ClassVar[str] = "lookup"
    data: dict[str, Any]


@dataclass(frozen=True)
class References:
    """A numbered list of papers."""

    kind: ClassVar[str] = "references"
    entries: list[str]


@dataclass(frozen=True)
class Check:
    """One answer to how far the results can be trusted."""

    subject: str
    outcome: Literal["passed", "caution", "not checked"]
    text: str


@dataclass
class Section:
    """A part of the page, and what it adds to the summary."""

    name: str
    title: str
    blocks: list[Text | Figures | Table | Lookup | References] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    opening: Figures | None = None
    """A picture for the top of the page."""

    def say(self, text: str) -> None:
        """Add a paragraph."""
        self.blocks.append(Text(text))

    def show(self, axes: Any, description: str, caption: str) -> None:
        """Add a figure. The description is its alternative text."""
        self.blocks.append(Figures([Picture.from_axes(axes, description)], caption))

    def tabulate(
        self, name: str, caption: str, frame: pd.DataFrame, gene_column: str | None = None
    ) -> None:
        """Add a table, which is saved as `name`.csv."""
        self.blocks.append(Table(name, caption, frame, gene_column))

    @contextmanager
    def unless_refused(self, what: str) -> Iterator[None]:
        """Leave a part out, and give the reason, if a function refuses these data."""
        try:
            yield
        except ValueError as error:
            text = f"The report lacks {what}. {error}"
            self.say(text)
            warn(text)


def counted(n: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def in_words(names: Sequence[str], most: int = 6) -> str:
    """Join some names as a sentence does."""
    parts = list(names) if len(names) <= most else [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _entry(value: Any, is_gene: bool) -> Entry:
    """Format a value for the page. The saved CSV has more digits."""
    if is_gene:
        return Entry(genes=value if isinstance(value, tuple) else [value])
    if pd.isna(value):
        return Entry(is_number=True)
    if isinstance(value, bool):
        return Entry("yes" if value else "no")
    if not isinstance(value, Real):
        return Entry(str(value))
    whole = isinstance(value, Integral) or 1000 <= abs(float(value)) < 1e9
    return Entry(f"{value:,.0f}" if whole else f"{value:.3g}", is_number=True)


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{b64encode(content).decode()}"
