"""The parts of a report, and the page that holds them."""

import base64
import io
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from skenrich._store.atomic import write_atomically
from skenrich._summary import format_number
from skenrich.plotting._display import Display, detached_figure

Block = dict[str, Any]


def paragraph(text: str, *, caution: bool = False) -> Block:
    """A paragraph, set off if it is a caution."""
    return {"kind": "paragraph", "text": text, "caution": caution or text.startswith("Caution:")}


def table(frame: pd.DataFrame, caption: str = "") -> Block:
    """A table whose index names its rows."""
    header = [*(name or "" for name in frame.index.names), *frame.columns]
    levels = frame.index.nlevels
    rows = [
        (label if levels > 1 else [label], [_cell(value) for value in values])
        for label, *values in frame.itertuples(name=None)
    ]
    return {"kind": "table", "caption": caption, "header": header, "levels": levels, "rows": rows}


def facts(items: Mapping[str, Any]) -> Block:
    """Names with their values."""
    return {"kind": "facts", "pairs": [(name, str(value)) for name, value in items.items()]}


def summary(frame: Any) -> list[Block]:
    """A summary's sentences, then its table."""
    return [*map(paragraph, frame.notes), table(frame)]


def figure(display: Display, caption: str) -> Block:
    """A display, as an image inside the page."""
    buffer, drawn = io.BytesIO(), detached_figure(display)
    drawn.savefig(buffer, format="png", dpi=150)
    image = base64.b64encode(buffer.getvalue()).decode()
    return {
        "kind": "figure",
        "image": image,
        "caption": caption,
        "width": round(96 * drawn.get_figwidth()),
    }


def write(
    path: str | os.PathLike[str], title: str, sections: Mapping[str, list[Block]], overwrite: bool
) -> Path:
    """Render the page and put it on disk."""
    environment = Environment(
        loader=PackageLoader("skenrich.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    page = environment.get_template("report.html").render(title=title, sections=sections, made=made)
    write_atomically(Path(path), page, overwrite=overwrite)
    return Path(path)


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return format_number(value) if isinstance(value, float) else str(value)
