"""Users' text on a terminal."""

import os
import re
import shlex
import sys

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_BIDIRECTIONAL = re.compile("[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")
_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+")
_EXPANDED_ON_WINDOWS = re.compile('["$`%“”„]')


def printable(text: str) -> str:
    """A user's text with its control characters spelled out, so that no terminal obeys them.

    That includes the bidirectional ones, which reorder what follows them on the line.
    """
    text = _CONTROLS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
    return _BIDIRECTIONAL.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def shell_command(*words: object) -> str:
    """A command to suggest, quoted so that the user's shell takes each word as it is.

    scripts/pympo says in PYMPO_COMMAND how it was called, since `pympo` is then not on the PATH.
    """
    if words[0] == "pympo":
        words = (os.environ.get("PYMPO_COMMAND", "pympo"), *words[1:])
    is_posix = sys.platform != "win32" or "MSYSTEM" in os.environ  # which Git Bash sets
    return " ".join(map(shlex.quote if is_posix else _quote_for_windows, map(str, words)))


def _quote_for_windows(word: str) -> str:
    """In a form that cmd and PowerShell read alike, or else in PowerShell's: cmd has none."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    if _EXPANDED_ON_WINDOWS.search(word) or word.endswith("\\"):
        return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
    return f'"{word}"'
