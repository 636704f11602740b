"""Installed fonts for the characters that a figure's own font lacks."""

import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from skenrich._data.problems import listing, warn
from skenrich._summary import in_words

# This font of matplotlib's has a placeholder for every character, and so draws none of them.
_PLACEHOLDERS = "Last Resort"
_REGULAR_WEIGHT = 400
# The first words of the Unicode names of Chinese, Japanese and Korean characters.
_EAST_ASIAN = (
    "BOPOMOFO",
    "CJK",
    "FULLWIDTH",
    "HALFWIDTH",
    "HANGUL",
    "HIRAGANA",
    "IDEOGRAPHIC",
    "KATAKANA",
)


def supply_fonts(axes: Iterable[Any]) -> set[str]:
    """Give each text the fallback fonts that it needs, and return the characters that no font has."""
    from matplotlib.text import Text

    texts = []
    lacking: set[str] = set()
    for panel in axes:
        for text in panel.findobj(Text):
            absent = _absent_from_own_fonts(text)
            if absent:
                texts.append(text)
                lacking |= absent
    if not lacking:
        return lacking
    families, undrawn = _find_families(lacking)
    if undrawn:
        # Asking for the placeholder font by name stops matplotlib from warning of each character.
        families += _placeholder_families()
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return undrawn


def warn_of_undrawn(characters: set[str]) -> None:
    """Warn of any characters that no installed font has, and name the fonts that would draw them."""
    if not characters:
        return
    fonts = sorted({_font_to_install(character) for character in characters})
    warn(
        f"No installed font has the characters {listing(sorted(characters))}, so figures show "
        f"boxes in their place. Install {in_words(fonts)}, and start Python again."
    )


def _absent_from_own_fonts(text: Any) -> set[str]:
    if text.get_usetex() or text.get_text().isascii():
        return set()
    absent = set(text.get_text()) - {"\n"}
    for family in text.get_fontfamily():
        absent -= _drawn_by_family(family, text.get_fontproperties(), absent)
    return absent


def _drawn_by_family(family: str, properties: Any, characters: set[str]) -> set[str]:
    from matplotlib import font_manager

    if family.startswith(_PLACEHOLDERS):
        return set()
    properties = properties.copy()
    properties.set_family(family)
    try:
        path = font_manager.findfont(properties, fallback_to_default=False)
    except ValueError:  # a style may name a font that is not installed
        return set()
    return _drawn_by_file(path, characters)


def _drawn_by_file(path: str, characters: set[str]) -> set[str]:
    from matplotlib import font_manager

    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}


def _find_families(characters: set[str]) -> tuple[list[str], set[str]]:
    """Return font families that together draw the characters, and the characters that none draws."""
    from matplotlib.font_manager import FontProperties

    families = []
    left = set(characters)
    for font in _installed_fonts():
        if not _drawn_by_file(font.fname, left):
            continue
        # A text can ask only for a family, which may lead to another of its files.
        drawn = _drawn_by_family(font.name, FontProperties(), left)
        if drawn:
            families.append(font.name)
            left -= drawn
        if not left:
            break
    return families, left


def _installed_fonts() -> Iterator[Any]:
    """Yield the fonts that matplotlib lists, then any that were installed after it made its list."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    listed = list(manager.ttflist)
    yield from sorted(listed, key=_preference)
    new_paths = set(font_manager.findSystemFonts()) - {font.fname for font in listed}
    for path in sorted(new_paths):
        with suppress(OSError, RuntimeError, ValueError):  # such as a font of bitmaps
            manager.addfont(path)
    yield from sorted(manager.ttflist[len(listed) :], key=_preference)


def _preference(font: Any) -> tuple[bool, bool, bool, str]:
    """Return a sort key that puts upright, regular and sans-serif fonts first, to match the figure."""
    return (
        font.style != "normal",
        font.weight not in (_REGULAR_WEIGHT, "normal"),
        "Sans" not in font.name,
        font.name,
    )


def _placeholder_families() -> list[str]:
    from matplotlib.font_manager import fontManager

    return sorted(
        {font.name for font in fontManager.ttflist if font.name.startswith(_PLACEHOLDERS)}
    )


def _font_to_install(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith(_EAST_ASIAN) or "\u3000" <= character <= "\u303f":
        return "Noto Sans CJK"
    category = unicodedata.category(character)
    if not name or category == "Cf" or name.startswith("VARIATION"):
        return "a font that has them"
    if category.startswith("S") and unicodedata.east_asian_width(character) == "W":
        return "Noto Emoji"
    script = name.split()[0].title()
    if category in ("Lo", "Mc", "Mn", "Nd") and script not in (
        "Combining",
        "Latin",
        "Mathematical",
    ):
        return f"Noto Sans {script}"
    return "the Noto Sans fonts"
