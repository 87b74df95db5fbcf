"""Figures as pictures inside the page."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

_DPI = 150
"""Pixels to the inch at which a figure is drawn. A convention."""
_CSS_PIXELS_PER_INCH = 84
"""The size at which it is shown. A convention."""
_MAX_PIXELS = 1.5e6
"""A larger figure is drawn at a lower resolution. Bounds the size of the page."""
_LEGEND_ROWS = 14
"""Entries in a column of a legend that stands by itself: about as high as a panel."""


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
        try:
            return cls.from_figure(figure, description)
        finally:
            plt.close(figure)

    @classmethod
    def from_figure(cls, figure: Figure, description: str) -> Picture:
        """Draw a figure. One without a layout grows to hold its labels."""
        dpi = min(_DPI, (_MAX_PIXELS / figure.get_size_inches().prod()) ** 0.5)
        if engine := figure.get_layout_engine():
            # Left to savefig, the layout would cost a second drawing.
            engine.execute(figure)
            figure.set_layout_engine("none")
        drawn = io.BytesIO()
        # Uncompressed, as it is read back at once.
        figure.savefig(drawn, dpi=dpi, format="tif", bbox_inches=None if engine else "tight")
        # With 256 colours, a cloud of cells takes a third of the room.
        image = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        png = io.BytesIO()
        image.save(png, "png")
        width = round(_CSS_PIXELS_PER_INCH * image.width / dpi)
        return cls(data_url("image/png", png.getvalue()), width, description)


def separate_axes(n: int, width: float, height: float) -> list[Axes]:
    """Return axes of a size in inches, each in a figure of its own.

    The page then lays a plot's panels out as its width allows, down to one in a row on a phone.
    """
    axes = [Figure((width, height)).add_axes((0, 0, 1, 1)) for _ in range(n)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def separate_pictures(axes: Sequence[Axes], description: str) -> list[Picture]:
    """Return a picture of each of the `separate_axes`, and one of any legend beside the last."""
    keys = []
    if legend := axes[-1].get_legend():
        legend.remove()
        figure = Figure((0.1, 0.1))
        figure.legend(
            list(filter(None, legend.legend_handles)),
            [text.get_text() for text in legend.get_texts()],
            title=legend.get_title().get_text(),
            ncols=-(-len(legend.get_texts()) // _LEGEND_ROWS),
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )
        keys.append(Picture.from_figure(figure, "Legend"))
    names = (": ".join(filter(None, [description, panel.get_title()])) for panel in axes)
    return [*map(Picture.from_axes, axes, names), *keys]


def data_url(media_type: str, content: bytes) -> str:
    """Return a URL that holds its content."""
    return f"data:{media_type};base64,{b64encode(content).decode()}"
