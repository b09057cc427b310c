"""A report's figures, saved as SVG for the page and as PNG for the Word document."""

from __future__ import annotations

import base64
import functools
import io
import os
from typing import Any

USUAL_FONT = "DejaVu Sans"  # which comes with matplotlib
DOTS_PER_INCH = 240  # of a figure as it is drawn, which makes over 300 at the width of the paper


class Images(dict[tuple[Any, ...], str]):
    """Each figure as a data address, under its kind and what it is about.

    Attributes:
        bitmaps: If they are wanted, the same figures as PNG, by address.
    """

    def __init__(self, *, with_bitmaps: bool) -> None:
        super().__init__()
        self._with_bitmaps = with_bitmaps
        self.bitmaps: dict[str, bytes] = {}

    def keep(self, figure: Any, *key: Any) -> None:
        """Save a figure, and close it."""
        import matplotlib.pyplot as plt

        svg, png = io.BytesIO(), io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        address = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        self[key] = address
        if self._with_bitmaps and address not in self.bitmaps:
            if not _change_fonts(figure):
                figure.set_layout_engine("none")  # the layout takes longest, and is already done
            figure.savefig(png, format="png", dpi=DOTS_PER_INCH, pil_kwargs={"compress_level": 1})
            self.bitmaps[address] = png.getvalue()
        plt.close(figure)


def _change_fonts(figure: Any) -> bool:
    """Add fonts to any text that needs them, as a browser does for the SVG. True if some did."""
    from matplotlib.text import Text

    is_changed = False
    for text in figure.findobj(Text):
        letters = (x for x in text.get_text() if not x.isascii())
        if others := {_family_with(x) for x in letters} - {None, USUAL_FONT}:
            text.set_fontfamily([USUAL_FONT, *sorted(filter(None, others))])
            is_changed = True
    return is_changed


@functools.cache
def _family_with(letter: str) -> str | None:
    """An installed font that has this letter, and if possible the usual one."""
    from matplotlib.font_manager import fontManager, get_font

    upright = (
        x for x in fontManager.ttflist if x.style == "normal" and "Last Resort" not in x.name
    )
    fonts = sorted(upright, key=lambda x: (x.name != USUAL_FONT, x.name))
    found = (
        x.name
        for x in fonts
        if os.path.isfile(x.fname) and get_font(x.fname).get_char_index(ord(letter))
    )
    return next(found, None)
