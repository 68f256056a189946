"""Fonts that have the characters of a text, from those on the machine."""

import contextlib
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_DEFAULT = "DejaVu Sans"  # comes with Matplotlib, and has Greek and Cyrillic


@functools.cache
def _characters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    with contextlib.suppress(OSError, RuntimeError):
        if (font := FT2Font(path)).scalable:
            return frozenset(font.get_charmap())
    return frozenset()


@functools.cache
def _installed() -> tuple[str, ...]:
    """Font files, plain ones first. Matplotlib's own list misses those installed after it."""
    from matplotlib import font_manager

    def rank(path: str) -> tuple[bool, bool, str]:
        name = Path(path).stem.lower()
        styled = any(word in name for word in ("bold", "italic", "oblique", "light", "thin"))
        return styled, "serif" in name or "mono" in name, name

    listed = {font.fname for font in font_manager.fontManager.ttflist}
    paths = listed.union(font_manager.findSystemFonts())
    # These have a box for every character, or colours that cannot be embedded.
    unfit = ("lastresort", "emoji")
    return tuple(sorted((p for p in paths if not any(u in p.lower() for u in unfit)), key=rank))


def lacking(text: str, path: str) -> str:
    """The characters that a font file does not have."""
    return "".join(c for c in text if c != "\n" and ord(c) not in _characters(path))


@functools.cache
def _family(path: str) -> str:
    from matplotlib import font_manager, ft2font

    font_manager.fontManager.addfont(path)
    return ft2font.FT2Font(path).family_name


def cover(texts: Iterable[Any]) -> str:
    """Give Matplotlib texts the further fonts that they need. Returns the characters of none."""
    from matplotlib.font_manager import findfont

    missing = ""
    for text in texts:
        if text.get_text().isascii():
            continue
        rest = lacking(text.get_text(), findfont(text.get_fontproperties()))
        for path in (findfont(_DEFAULT), *_installed()) if rest else ():
            if rest and len(fewer := lacking(rest, path)) < len(rest):
                text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), _family(path)])])
                rest = fewer
        missing += rest
    return "".join(dict.fromkeys(missing))


def best_file(text: str) -> str:
    """The one font that has most of a text, for VTK, which cannot mix them."""
    from matplotlib.font_manager import findfont

    usual = str(findfont(_DEFAULT))
    if not lacking(text, usual):
        return usual
    return min((usual, *_installed()), key=lambda path: len(lacking(text, path)))
