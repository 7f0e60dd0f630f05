import codecs
import gzip
import tracemalloc
import unicodedata
from hashlib import sha256
from pathlib import Path

import pytest
import torch

from pympo import InputError, limits
from pympo.data.corpus import read_corpus, reopen_corpus


def read(data, **options):
    Path("text").write_bytes(data)
    return read_corpus("text", **options)


def decoded(corpus):
    return corpus.alphabet.decode(corpus.tokens(corpus.alphabet).tolist())


FORMS = {
    "utf-8": (str.encode, None),
    "utf-8 with a mark": (lambda t: t.encode("utf-8-sig"), None),
    "named, with a mark": (lambda t: t.encode("utf-8-sig"), "utf8"),
    "utf-16": (lambda t: t.encode("utf-16"), "utf-16"),
    "utf-16-be with a mark": (lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"), "utf-16-be"),
    "utf-16-le": (lambda t: t.encode("utf-16-le"), "utf-16-le"),
    "utf-32": (lambda t: t.encode("utf-32"), "utf-32"),
    "windows-1252": (lambda t: t.encode("cp1252"), "windows-1252"),
    "crlf": (lambda t: t.replace("\n", "\r\n").encode(), None),
    "cr": (lambda t: t.replace("\n", "\r").encode(), None),
    "decomposed": (lambda t: unicodedata.normalize("NFD", t).encode(), None),
}


@pytest.mark.parametrize(("encode", "encoding"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_text(text, encode, encoding):
    corpus = read(encode(text), encoding=encoding)
    assert decoded(corpus) == decoded(reopen_corpus(corpus.record)) == text
    assert corpus.record.sha256 == sha256(text.encode()).hexdigest()
    assert corpus.alphabet.characters == "".join(sorted(set(text)))


@pytest.mark.parametrize("encoding", ["cp1250", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_no_encoding_is_guessed(encoding):
    with pytest.raises(InputError, match="save it as UTF-8 text, or name its encoding with"):
        read("Un café, s'il vous plaît.".replace("î", "i").encode(encoding))


@pytest.mark.parametrize("piece", range(1, 9))
def test_cuts_between_pieces_leave_no_trace(monkeypatch, piece):
    monkeypatch.setattr("pympo.data.reader._PIECE", piece)
    clean = "ệ\n\n한글 𝄞é\n" * 12
    saved = unicodedata.normalize("NFD", clean).replace("\n", "\r\n")
    assert decoded(read(saved.encode())) == clean


def test_raw_keeps_line_ends_and_accents():
    assert decoded(read("e\u0301\r\n".encode(), raw=True)) == "e\u0301\r\n"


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
        ("é é é abc".encode() + b"\xff", {}, "not valid UTF-8 .the byte 0xFF after 'é é é abc'"),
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
