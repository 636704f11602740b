"""The blocks that a report is made of, and the HTML page that holds them."""

import base64
import os
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from skenrich._plan.mode import Passage
from skenrich._store.atomic import write_atomically
from skenrich.plotting._display import Display, picture_of
from skenrich.plotting._fonts import warn_of_undrawn

Block = dict[str, Any]


def lay_out(passage: Passage) -> Block:
    """Return the block for a passage from a mode or from `_words`: a paragraph, facts or a table."""
    if isinstance(passage, str):
        return paragraph(passage)
    if isinstance(passage, dict):
        return facts(passage)
    return table(*passage)


def notes(texts: Iterable[str]) -> list[Block]:
    """Return a paragraph in small print for each text."""
    return [paragraph(text, "note") for text in texts]


def paragraph(text: str, style: str = "") -> Block:
    """Return a paragraph block, whose `style` may be "verdict", "caution", "note" or "lead"."""
    return {"kind": "paragraph", "text": text, "style": style}


def code(text: str) -> Block:
    """Return a block of preformatted text, which keeps its line breaks."""
    return {"kind": "code", "text": text}


def cautions(messages: Iterable[str]) -> list[Block]:
    """Return a highlighted paragraph for each distinct message."""
    return [paragraph(f"Caution: {x}", "caution") for x in dict.fromkeys(messages)]


def table(
    corner: str, names: Iterable[Any], columns: Mapping[str, Iterable[str]], caption: str = ""
) -> Block:
    """Return a table block from cells that are already text, without any column that is empty.

    `names` label the rows, and `corner` is the header above them.
    """
    texts = {header: list(cells) for header, cells in columns.items()}
    filled = {header: cells for header, cells in texts.items() if any(cells)}
    rows = list(zip(map(str, names), zip(*filled.values(), strict=True), strict=True))
    return {"kind": "table", "caption": caption, "header": [corner, *filled], "rows": rows}


def facts(items: Mapping[str, Any]) -> Block:
    """Return a block that lists names with their values."""
    return {"kind": "facts", "pairs": [(name, str(value)) for name, value in items.items()]}


def versions(found: Mapping[str, str]) -> dict[str, str]:
    """Return the library versions as one entry for `facts`."""
    return {"Software": ", ".join(f"{name} {number}" for name, number in found.items())}


def figure(display: Display, caption: str) -> Block:
    """Return a block with the display embedded as a PNG image."""
    picture = picture_of(display)
    if picture.undrawn:
        caption += " Boxes stand for characters that no installed font could draw."
    return {
        "kind": "figure",
        "image": base64.b64encode(picture.png).decode(),
        "caption": caption,
        "width": round(96 * picture.inches_wide),
        "undrawn": picture.undrawn,
    }


def write(
    path: str | os.PathLike[str],
    title: str,
    sections: Mapping[str, list[Block]],
    overwrite: bool,
    banner: str = "",
) -> Path:
    """Render the page and put it on disk. A `banner` is "unblinded" or "open"."""
    undrawn: set[str] = set()
    for blocks in sections.values():
        for block in blocks:
            undrawn.update(block.get("undrawn", ()))
    warn_of_undrawn(undrawn)
    environment = Environment(
        loader=PackageLoader("skenrich.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    page = environment.get_template("report.html").render(
        title=title, sections=sections, made=made, banner=banner
    )
    write_atomically(Path(path), page, overwrite=overwrite)
    return Path(path)
