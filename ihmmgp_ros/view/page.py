"""The building blocks of an HTML page that needs no other file."""

import base64
import io
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from matplotlib.figure import Figure

from ihmmgp_ros.view.facts import Table

MAX_PICTURED_SITES = 32
"""Each takes about a second and half a megabyte."""

_DOTS_PER_INCH = 125


def write_page(path: Path, title: str, *content: Element) -> None:
    """Write a whole page."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", text=title),
        tag("style", text=Path(__file__).with_name("report.css").read_text(encoding="utf-8")),
    )
    page = tostring(tag("html", head, tag("body", *content), lang="en"), encoding="unicode", method="html")
    # A file name need not be valid Unicode.
    Path(path).write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8", errors="replace")


def headline(name: str, figure: str, context: str = "") -> Element:
    """Return one key figure, for the list at the top of a page."""
    return tag("div", tag("dt", text=name), tag("dd", text=figure, class_="large"), tag("dd", text=context))


def picture(title: str, explanation: str, figure: Figure) -> Element:
    """Return a section that explains and shows a figure."""
    return section(title, tag("p", text=explanation), image(title, figure))


def image(title: str, figure: Figure) -> Element:
    """Embed a figure."""
    png = io.BytesIO()
    figure.savefig(
        png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    address = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return tag("img", src=address, alt=title)


def section(title: str, *content: Element) -> Element:
    """Return content under a heading."""
    return tag("section", tag("h2", text=title), *content)


def table(content: Table) -> Element:
    """Return a table of text."""
    head = tag("tr", *(tag("th", text=heading) for heading in content.headings))
    return tag("table", head, *(tag("tr", *(tag("td", text=cell) for cell in row)) for row in content.rows))


def tag(kind: str, /, *children: Element, text: str = "", **attributes: str) -> Element:
    """Return an element. Building a tree, not a string, ensures that all text is escaped."""
    element = Element(kind, {name.rstrip("_"): value for name, value in attributes.items()})
    element.text = text
    element.extend(children)
    return element
