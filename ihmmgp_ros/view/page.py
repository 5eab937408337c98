"""The building blocks of an HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

from matplotlib.figure import Figure

_DOTS_PER_INCH = 125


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


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    """Return a table of text."""
    head = tag("tr", *(tag("th", text=heading) for heading in headings))
    return tag("table", head, *(tag("tr", *(tag("td", text=cell) for cell in row)) for row in rows))


def tag(kind: str, /, *children: Element, text: str = "", **attributes: str) -> Element:
    """The page is a tree and never a string, so no text can turn into markup."""
    element = Element(kind, {name.rstrip("_"): value for name, value in attributes.items()})
    element.text = text
    element.extend(children)
    return element
