"""What a page is made of. All text in here is plain: the template escapes it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import pandas as pd
from matplotlib.axes import Axes

from .._utils.messages import warn
from .pictures import Picture, separate_pictures
from .tables import Table
from .wording import plain


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    kind: ClassVar[str] = "text"
    text: str


@dataclass(frozen=True)
class Figures:
    """Pictures that stand side by side where there is room, with one caption."""

    kind: ClassVar[str] = "figures"
    pictures: list[Picture]
    caption: str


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
    """A part of the page, and what it adds to the summary and to the methods."""

    name: str
    title: str
    blocks: list[Text | Figures | Table | Lookup | References] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    """Sentences on what was done. A part that was left out adds none."""
    tests: list[pd.DataFrame] = field(default_factory=list)
    """The results of tests whose units should be replicates."""
    first_drivers: dict[str, tuple[str, ...]] | None = None
    """For the summary: the genes that best foretell each fate."""
    opening: Figures | None = None
    """A picture for the top of the page."""

    def say(self, text: str) -> None:
        """Add a paragraph."""
        self.blocks.append(Text(text))

    def show(self, axes: Any, description: str, caption: str) -> None:
        """Add a figure. The description is its alternative text."""
        self.blocks.append(Figures([Picture.from_axes(axes, description)], caption))

    def show_panels(self, axes: Sequence[Axes], description: str, caption: str) -> None:
        """Add a plot that was drawn on `separate_axes`."""
        self.blocks.append(Figures(separate_pictures(axes, description), caption))

    def tabulate(
        self,
        name: str,
        caption: str,
        frame: pd.DataFrame,
        gene_column: str | None = None,
        by: str | None = None,
    ) -> None:
        """Add a `Table`, which is saved as `name`.csv, unless it is empty."""
        if len(frame):
            self.blocks.append(Table(name, caption, frame, gene_column, by))

    @contextmanager
    def unless_refused(self, what: str) -> Iterator[None]:
        """Leave a part out, and give the reason, if a function refuses these data."""
        try:
            yield
        except ValueError as error:
            text = f"The report lacks {what}. {error}"
            self.say(plain(text))
            warn(text)
