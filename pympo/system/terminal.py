"""Users' text on a terminal."""

import re

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """A user's text with its control characters spelled out, so that no terminal obeys them."""
    return _CONTROLS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
