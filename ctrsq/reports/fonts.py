"""Fonts for names in scripts that matplotlib's own font lacks, such as Chinese and Japanese."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from ctrsq.errors import warn
from ctrsq.reports.text import escaped


def make_legible(drawing: Figure) -> None:
    """Give each text the installed fonts that it needs. What none has becomes an escape."""
    undrawn = set()
    for text in drawing.findobj(Text):
        usual = _characters(font_manager.findfont(text.get_fontproperties()))
        lacking = set(text.get_text()) - usual - {"\n"}
        found = {each: _family_with(each) if each.isprintable() else None for each in lacking}
        if families := sorted(set(filter(None, found.values()))):
            text.set_fontfamily([*text.get_fontfamily(), *families])
        if absent := {each for each, family in found.items() if family is None}:
            text.set_text(text.get_text().translate({ord(each): escaped(each) for each in absent}))
            undrawn |= set(filter(str.isprintable, absent))
    if undrawn:
        warn(
            f"No installed font has {' '.join(sorted(undrawn)[:8])}, so plots show such characters "
            "as codes. Install one that does, such as Noto Sans CJK for Chinese and Japanese."
        )


@cache
def _family_with(character: str) -> str | None:
    # Matplotlib's last resort has a box for every character, and its TeX fonts misplace theirs.
    fonts = (font for font in _installed() if not font.name.startswith(("Last Resort", "cm")))
    return next((font.name for font in fonts if character in _characters(font.fname)), None)


@cache
def _installed() -> list[font_manager.FontEntry]:
    """Regular faces first. Matplotlib's own list misses fonts installed after its first use."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps
            manager.addfont(path)
    return sorted(manager.ttflist, key=lambda f: (f.style != "normal", f.weight != 400, f.name))


@cache
def _characters(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):  # it was listed, and has been removed since
        return frozenset()
