"""Whether bytes that are not Unicode are Windows-1252, and what else they may be.

Any bytes decode in a code page, so a wrong one fails silently. Windows-1252 is accepted where the
words that it gives could be Western European. charset-normalizer only suggests another: on a few
lines it often takes French for Polish.
"""

import codecs
import re
from collections import Counter
from itertools import islice

_WESTERN_LETTERS = {
    "French": "àâæçéèêëîïôœùûüÿ",
    "German": "äöüßé",
    "Spanish and Catalan": "áàçéèíïñóòúüªº",
    "Portuguese": "áàâãçéêíóôõúüªº",
    "Italian": "àèéìòù",
    "Dutch": "áéèëíïóöúü",
    "Danish and Norwegian": "åæøéòóô",
    "Swedish": "åäöé",
    "Finnish and Estonian": "äöõüšž",
    "Icelandic and Faroese": "áæðéíóöøúýþ",
}
_LOOKALIKES = {  # in Windows-1252, most of their letters turn into other letters
    "Czech and Slovak": ("cp1250", "áäčďéěíľĺňóôřšťúůýž"),
    "Hungarian": ("cp1250", "áéíóöőúüű"),
    "Romanian": ("cp1250", "ăâîşţ"),
    "Croatian and Slovene": ("cp1250", "čćđšž"),
    "Turkish": ("cp1254", "âçğıİöşü"),
    "Lithuanian": ("cp1257", "ąčęėįšųūž"),
    "Latvian": ("cp1257", "āčēģīķļņšūž"),
}
_COMMON = [
    *("gb18030", "big5", "cp932", "euc_jp", "cp949"),
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp1250", "iso8859_2", "cp1254", "cp1257", "cp1258", "mac_roman", "cp850"),
]

_SAMPLE_LINES = 512
_BEYOND_ASCII = re.compile(rb"[\x80-\xff][^\n]{0,400}")
_ESCAPED = re.compile(rb"\x1b\$(?:[@B]|\)C)")
_WORD = re.compile(r"[^\x00-@\[-`{-\x7f\xa0«»‹›‘’´–—…·•\xad]+")
_SIGNS_AROUND_WORDS = "“”„‚¡¿€£¥¢§¶°±×÷©®™¼½¾¹²³µ†‡‰"
_GARBLED = re.compile(
    r"[^\x00-\x7f]{4}"  # another script
    r"|^(?![þÞçÇ])[^\x00-\x7f]{2,}$"  # a short word of one, but not þú or çà
    r"|[a-zß-ÿ][À-ÞŠŽŒŸ][a-zß-ÿ]"  # a capital in mid-word
)


def escaped_encoding(data: bytes) -> str | None:
    """ISO 2022 passes for ASCII, but for the escape sequences that switch its character sets."""
    if b"\x1b" in data and (found := _ESCAPED.search(data)):
        return "iso2022_kr" if found[0].endswith(b"C") else "iso2022_jp"
    return None


def is_western(data: bytes) -> bool:
    """Whether nine in ten of the words beyond ASCII could be Western, read as Windows-1252."""
    text = _sample(data).decode("windows-1252", "replace")
    words = {word for word in _WORD.findall(text) if not word.isascii()}
    garbled = sum(not _is_western_word(word) for word in words)
    return garbled <= len(words) / 10 and _lookalike(data) is None


def likely_encodings(data: bytes) -> list[str]:
    """Up to three, the likeliest first."""
    from charset_normalizer import from_bytes

    sample = _sample(data)
    matches = from_bytes(sample, cp_isolation=_COMMON) or from_bytes(sample)
    names = [_lookalike(data), *(codecs.lookup(match.encoding).name for match in matches)]
    return [name for name in dict.fromkeys(names) if name and name != "cp1252"][:3]


def _sample(data: bytes) -> bytes:
    """Lines that go beyond ASCII, wherever in the file they are."""
    lines = []
    for match in islice(_BEYOND_ASCII.finditer(data), _SAMPLE_LINES):
        before = data[max(0, match.start() - 200) : match.start()].rpartition(b"\n")[2]
        lines.append(before + match[0])
    return b"\n".join(lines)


def _is_western_word(word: str) -> bool:
    word = word.strip(_SIGNS_AROUND_WORDS)
    accented = {letter for letter in word.lower() if not letter.isascii()}
    in_one_language = any(accented <= set(letters) for letters in _WESTERN_LETTERS.values())
    return in_one_language and not _GARBLED.search(word)


def _lookalike(data: bytes) -> str | None:
    """The code page of a language whose alphabet fits the text, where no Western one does."""
    head = data[: 2**16]
    counts = {
        byte: count
        for byte, count in Counter(head).items()
        if byte > 127 and bytes([byte]).decode("windows-1252", "ignore").isalpha()
    }
    if (total := sum(counts.values())) <= len(head) / 200:  # such as English, with foreign names
        return None

    def share(encoding: str, letters: str) -> float:
        alphabet = set((letters + letters.upper()).encode(encoding, "ignore"))
        return sum(counts.get(byte, 0) for byte in alphabet) / total

    western = max(share("windows-1252", letters) for letters in _WESTERN_LETTERS.values())
    best = max(_LOOKALIKES.values(), key=lambda language: share(*language))
    return best[0] if share(*best) >= max(0.97, western + 0.02) else None
