"""From the bytes of a user's file to clean text, a piece at a time so that memory stays small."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator

from pympo.errors import InputError, option
from pympo.text import code_pages

_PIECE_BYTES = 2**18
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile(r"\r\n?|\n")  # not str.splitlines: U+2028 may stand inside a JSON string
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


class BinaryFile(InputError):
    pass


def detect_encoding(data: bytes) -> tuple[str, bool]:
    """The encoding of `data`, and whether that is a guess.

    A byte-order mark or valid UTF-8 is certain. Zeros at every other byte suggest UTF-16, and the
    last resort is Windows-1252.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding, False
    even, odd = (data[first:_PIECE_BYTES:2].count(0) for first in (0, 1))
    head = data[:_PIECE_BYTES]
    rest = head.replace(b"\0", b"").decode("utf-8", "replace")
    could_be_strays = "\ufffd" not in rest and not _CONTROLS.search(rest)
    least = len(head) / (4 if could_be_strays else 200)
    if max(even, odd) > max(10 * min(even, odd), least):
        return "utf-16-be" if even > odd else "utf-16-le", True
    invalid = valid = 0
    for piece in _decode(data, "utf-8", errors="replace"):
        if not piece.isascii():
            invalid += (replaced := piece.count("\ufffd"))
            valid += len(piece) - len(piece.encode("ascii", "ignore")) - replaced
    invalid -= data.count("\ufffd".encode()) if invalid else 0
    # UTF-8 with a few bad bytes is damaged UTF-8. Another code page would garble all the rest.
    return ("utf-8", False) if invalid <= valid else ("windows-1252", True)


def evident_encoding(data: bytes) -> str | None:
    """The one that a byte-order mark names, or UTF-8 if that is valid and more than ASCII."""
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    try:
        return None if all(list(map(str.isascii, _decode(data, "utf-8", "strict")))) else "utf-8"
    except UnicodeError:
        return None


def require_text(data: bytes, name: str, encoding: str) -> None:
    try:
        "".encode(encoding)
        head = data[:_PIECE_BYTES].decode(encoding, "replace")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{encoding!r} is not a text encoding; name one such as utf-8 or windows-1252."
        ) from error
    if "\0" in head or len(_CONTROLS.findall(head)) > len(head) / 100:
        raise BinaryFile(
            f"{name} holds NUL or control bytes, like a binary file; unpack or convert it, "
            f"or name its {option('encoding')}."
        )


def require_plausible(data: bytes, name: str, encoding: str) -> None:
    """Refuse a detected encoding that would garble the text."""
    if encoding == "utf-8" and (escaped := code_pages.escaped_encoding(data)):
        raise InputError(f"{name} is not UTF-8; {_advice([escaped])}.")
    if encoding == "windows-1252" and not code_pages.is_western(data):
        raise InputError(
            f"{name} is not UTF-8, and does not read as Windows-1252; "
            f"{_advice(code_pages.likely_encodings(data))}. "
            f"If it is Western text after all, state {option('encoding', encoding)}."
        )


def decode(data: bytes, name: str, encoding: str) -> Iterator[str]:
    """Pieces of the text, without a byte-order mark."""
    try:
        yield from _decode(data, encoding, errors="strict")
    except UnicodeError as error:
        likely = [each for each in code_pages.likely_encodings(data) if each != encoding]
        raise InputError(
            f"{name} is not valid {encoding}{_locate(error)}. Mend it if it is damaged; "
            f"otherwise {_advice(likely)}."
        ) from error


def normalise_pieces(pieces: Iterable[str]) -> Iterator[str]:
    return map(normalise, _recut(pieces))


def normalise(text: str) -> str:
    """Line ends become \\n, and accents are composed (NFC)."""
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def lines(pieces: Iterable[str]) -> Iterator[str]:
    """Without their ends, wherever the pieces were cut."""
    begun: list[str] = []
    after_return = False
    for piece in pieces:
        *ended, rest = _LINE_END.split(piece.removeprefix("\n") if after_return else piece)
        after_return = piece.endswith("\r")
        for end in ended:
            yield "".join([*begun, end])
            begun.clear()
        begun.append(rest)
    yield "".join(begun)


def _advice(likely: list[str]) -> str:
    if not likely:
        return f"name its {option('encoding')}"
    others = f" (or {' or '.join(likely[1:])})" if likely[1:] else ""
    return f"it is likely to need {option('encoding', likely[0])}{others}"


def _decode(data: bytes, encoding: str, errors: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    for start in range(0, len(data), _PIECE_BYTES):
        end = start + _PIECE_BYTES
        piece = decoder.decode(data[start:end], final=end >= len(data))
        yield piece if start else piece.removeprefix("\ufeff")


def _recut(pieces: Iterable[str]) -> Iterator[str]:
    """Move each cut back, so that none parts \\r from \\n or a letter from its accents."""
    carried = ""
    for piece in pieces:
        text = carried + piece
        cut = next((i for i in reversed(range(len(text))) if _starts_afresh(text, i)), 0)
        carried = text[cut:]
        yield text[:cut]
    yield carried


def _starts_afresh(text: str, index: int) -> bool:
    character = text[index]
    if character == "\n":
        return text[index - 1 : index] != "\r"
    is_hangul_vowel_or_final = "\u1160" <= character <= "\u11ff"
    return not is_hangul_vowel_or_final and unicodedata.category(character)[0] != "M"


def _locate(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError):
        return ""
    before = error.object[: error.start].decode(
        error.encoding.replace("charmap", "ascii"), "ignore"
    )
    return f": byte 0x{error.object[error.start]:02X} after {before[-30:]!r}"
