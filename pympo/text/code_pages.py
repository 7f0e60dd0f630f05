"""Whether bytes that are not Unicode are Windows-1252, and what else they may be.

Any bytes decode in a code page, so a wrong one fails silently. Windows-1252 is accepted where the
words that it gives could be Western European. charset-normalizer only suggests another, since on a
few lines it is often wrong.
"""

import codecs
import re
from itertools import islice

_SAMPLE_BYTES = 2**15
_WESTERN_LETTERS = {
    "French": "àâæçéèêëîïôœùûüÿ",
    "German": "äöüßé",
    "Spanish and Catalan": "áàçéèíïñóòúüªº",
    "Portuguese": "áàâãçéêíóôõúüªº",
    "Italian": "àèéìòù",
    "Dutch": "áéèëíïóöúü",
    "Danish and Norwegian": "åæøé",
    "Swedish": "åäöé",
    "Finnish and Estonian": "äöõüšž",
    "Icelandic and Faroese": "áæðéíóöøúýþ",
}
_WORD = re.compile(r"[^\x00-@\[-`{-\x7f\xa0«»‹›“”„‘’´–—…·•\xad]+")
_SIGNS = r"[¡¿‚€£¥¢§¶°±×÷©®™¼½¾¹²³µ†‡‰¬¦¨¯¤]"
_CORE = re.compile(rf"[¡¿‚€£¥§°±×©µ¼½¾]?(.*?)[€°©®™†‡²³¹¼½¾]?|{_SIGNS}", re.DOTALL)
_ESCAPED = re.compile(rb"\x1b\$(?:[@B]|\)C)")
_BEYOND_ASCII = re.compile(rb"[\x80-\xff][^\n]{0,400}")
_COMMON = [
    *("gb18030", "big5", "cp932", "euc_jp", "cp949"),
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp1250", "iso8859_2", "cp1254", "cp1257", "cp1258", "mac_roman", "cp850"),
]


def escaped_encoding(data: bytes) -> str | None:
    """ISO 2022 passes for ASCII, but for the escape sequences that switch its character sets."""
    if b"\x1b" in data and (found := _ESCAPED.search(data)):
        return "iso2022_kr" if found[0].endswith(b"C") else "iso2022_jp"
    return None


def is_western(data: bytes) -> bool:
    """Whether nine in ten of the words beyond ASCII could be Western, read as Windows-1252."""
    text = _sample(data).decode("windows-1252", "replace")
    words = {word for word in _WORD.findall(text) if not word.isascii()}
    return sum(not _is_western_word(word) for word in words) <= len(words) / 10


def likely_encodings(data: bytes) -> list[str]:
    """Up to three, the likeliest first."""
    from charset_normalizer import from_bytes

    sample = _sample(data)
    matches = from_bytes(sample, cp_isolation=_COMMON) or from_bytes(sample)
    names = [codecs.lookup(match.encoding).name for match in matches]
    return [name for name in names if name != "cp1252"][:3]


def _sample(data: bytes) -> bytes:
    """Whole lines that go beyond ASCII, wherever in the file they are."""
    lines = []
    for match in islice(_BEYOND_ASCII.finditer(data), _SAMPLE_BYTES // 64):
        before = data[max(0, match.start() - 200) : match.start()].rpartition(b"\n")[2]
        lines.append(before + match[0])
    return b"\n".join(lines)


def _is_western_word(word: str) -> bool:
    core = match[1] or "" if (match := _CORE.fullmatch(word)) else word
    beyond = {letter for letter in core.lower() if not letter.isascii()}
    if not any(beyond <= set(letters) for letters in _WESTERN_LETTERS.values()):
        return False
    return not re.search(r"[^\x00-\x7f]{4}|[a-zß-ÿ][À-ÞŠŽŒŸ][a-zß-ÿ]", core)
