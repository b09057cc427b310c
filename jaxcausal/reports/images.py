"""A report's figures, saved as SVG for the page and as PNG for the Word document."""

from __future__ import annotations

import base64
import io
from typing import Any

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
            figure.set_layout_engine(None)  # the layout takes longest, and has just been done
            figure.savefig(png, format="png", dpi=DOTS_PER_INCH, pil_kwargs={"compress_level": 1})
            self.bitmaps[address] = png.getvalue()
        plt.close(figure)
