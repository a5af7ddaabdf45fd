"""Text that any terminal or redirected stream can take, whatever a file named its columns."""

import re
from typing import IO

# Control characters but the line feed, and the marks that reverse the direction of a line
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NEAREST = {"±": "+/-", "\u00a0": " ", "−": "-", "×": "x"}


def printable(text: str, stream: IO[str]) -> str:
    """Control characters, and any that the stream's encoding lacks, become escapes."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = visible(text)
    for sign, nearest in _NEAREST.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, nearest)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def visible(text: str) -> str:
    """Control characters become escapes."""
    return _CONTROL.sub(lambda found: escaped(found[0]), text)


def escaped(text: str) -> str:
    return text.encode("unicode_escape").decode("ascii")
