import codecs
import gzip
import tracemalloc
import unicodedata
from hashlib import sha256
from pathlib import Path

import pytest
import torch

from pympo import InputError, limits
from pympo.text import decoding as text_module
from pympo.text.corpus import read_corpus, reopen_corpus


def read(data, **options):
    Path("text").write_bytes(data)
    return read_corpus("text", **options)


def decoded(corpus):
    return corpus.alphabet.decode(corpus.tokens(corpus.alphabet).tolist())


FORMS = {
    "utf-8": (str.encode, None),
    "utf-8 with a mark": (lambda t: t.encode("utf-8-sig"), None),
    "utf-16": (lambda t: t.encode("utf-16"), None),
    "utf-16-be with a mark": (lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"), None),
    "utf-16-le": (lambda t: t.encode("utf-16-le"), "utf-16-le"),
    "utf-16-be": (lambda t: t.encode("utf-16-be"), "utf-16-be"),
    "utf-32": (lambda t: t.encode("utf-32"), None),
    "windows-1252": (lambda t: t.encode("cp1252"), "windows-1252"),
    "crlf": (lambda t: t.replace("\n", "\r\n").encode(), None),
    "cr": (lambda t: t.replace("\n", "\r").encode(), None),
    "decomposed": (lambda t: unicodedata.normalize("NFD", t).encode(), None),
}


@pytest.mark.parametrize(("encode", "guess"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_text(text, encode, guess):
    corpus = read(encode(text))
    assert decoded(corpus) == text
    assert list(corpus.guesses.values()) == ([guess] if guess else [])
    assert corpus.record.sha256 == sha256(text.encode()).hexdigest()
    assert corpus.alphabet.characters == "".join(sorted(set(text)))


@pytest.mark.parametrize("piece_bytes", range(4, 12))
def test_cuts_between_pieces_leave_no_trace(monkeypatch, piece_bytes):
    monkeypatch.setattr(text_module, "_PIECE_BYTES", piece_bytes)
    clean = "ệ\n\n한글𝄞é\n" * 12
    assert (
        decoded(read(unicodedata.normalize("NFD", clean).replace("\n", "\r\n").encode())) == clean
    )


def test_raw_keeps_line_ends_and_accents():
    assert decoded(read("e\u0301\r\n".encode(), raw=True)) == "e\u0301\r\n"


def test_encoding_overrides_the_guess():
    corpus = read("привет".encode("cp1251"), encoding="cp1251")
    assert (decoded(corpus), corpus.guesses) == ("привет", {})
    assert decoded(reopen_corpus(corpus.record)) == "привет"


def test_more_than_256_characters():
    wide = "".join(map(chr, range(0x4E00, 0x5000)))
    assert decoded(read(wide.encode())) == wide


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", {}, "empty"),
        (codecs.BOM_UTF8 + b"\r\n", {}, "empty"),
        (gzip.compress(b"some text", mtime=0)[:-6], {}, "damaged gzip"),
        (bytes(range(256)) * 8, {}, "binary"),
        (b"\1\0\0\0" * 99, {}, "binary"),
        (b"A short text.\0", {}, "NUL"),
        ("Un café.\0".encode(), {}, "NUL"),
        ("é é é abc".encode() + b"\xff", {}, "not valid utf-8: byte 0xFF after 'é é é abc'"),
        (b"caf\xe9", {"encoding": "utf-8"}, "not valid utf-8"),
        (b"text", {"encoding": "klingon"}, "not a text encoding"),
        (b"text", {"encoding": "zlib"}, "not a text encoding"),
    ],
)
def test_unusable_files(data, options, message):
    with pytest.raises(InputError, match=message):
        read(data, **options)


@pytest.mark.parametrize("limit", ["CORPUS_BYTES", "ALPHABET"])
def test_limits(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="is 4, and the limit is 3"):
        read(b"abcd")


def test_a_changed_corpus_is_noticed():
    record = read(b"before").record
    read(b"after")
    with pytest.raises(InputError, match="has changed"):
        reopen_corpus(record)


def test_memory_stays_within_five_times_the_file():
    size = Path("text").write_bytes(("plain text " * 99 + "🙂").encode() * 10_000)
    tracemalloc.start()
    corpus = read_corpus("text")
    tokens = corpus.tokens(corpus.alphabet)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert tokens.dtype == torch.uint8
    assert peak + tokens.nbytes < 5 * size
