"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxcausal.reports import rounding, sentences
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.page.view import View
from jaxcausal.reports.saved import Results
from jaxcausal.wording import capitalised, joined


def render(contents: Contents, results: Results, images: Mapping[tuple[Any, ...], str]) -> str:
    """The templates may use each public attribute of the `View` by its name."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        extensions=["jinja2.ext.do"],
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        number=rounding.number,
        figure=rounding.figure,
        interval=rounding.interval,
        chance=rounding.chance,
        equals=rounding.equals,
        spoken=sentences.spoken,
        capitalised=capitalised,
        joined=lambda items: joined(list(items)),
        titled=contents.words.title,
        count="{:,.0f}".format,
        percent=lambda share: f"{100 * share:g}%",
    )
    view = View(contents, results)
    names = {name: getattr(view, name) for name in dir(view) if not name.startswith("_")}
    return environment.get_template("report.html").render(images=images, **names).lstrip()
