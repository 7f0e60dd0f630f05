"""From the names that a user gives, to the files behind them and their text."""

import codecs
import glob
import gzip
import io
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TextIO

from pympo import limits
from pympo.errors import InputError, option

SHAKESPEARE = "shakespeare"
PYTHON_DOCS = "python-docs"
STANDARD_INPUT = "-"

Name = str | os.PathLike[str]
Names = Name | Sequence[Name]

_DESCRIPTORS = "/dev/stdin", "/dev/fd/", "/proc/self/fd/"  # they cannot be read again later
_RUN_FILES = re.compile(
    r"(run|summary)\.json|metrics\.jsonl|curves\.png|.*\.safetensors|corpus-[0-9a-f]{12}\.txt"
)
_LONGEST_FILE_NAME = 255
_GZIP_MAGIC = b"\x1f\x8b\x08"
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


@dataclass(frozen=True)
class Document:
    """A file, a pipe or a built-in corpus."""

    name: str
    content: bytes | None = field(default=None, repr=False)
    """The bytes of a pipe or a built-in corpus. A file is read when it is needed."""
    is_piped: bool = False
    is_named: bool = True
    """Whether the user named it, rather than a folder or a pattern that includes it."""

    def read(self) -> bytes:
        """The bytes, unpacked if they are gzip."""
        data = _read_file(Path(self.name)) if self.content is None else self.content
        if not data.startswith(_GZIP_MAGIC):
            return data
        try:
            return _read_stream(gzip.open(io.BytesIO(data)), self.name)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{self.name} is a damaged gzip file ({error}); fetch or pack it again."
            ) from error


@contextmanager
def open_text(data: bytes, name: str, encoding: str | None, raw: bool = False) -> Iterator[TextIO]:
    """Decode as UTF-8 or `encoding`, without a byte-order mark. Only `raw` keeps \\r."""
    codec = _codec(encoding)
    if data.startswith(codecs.BOM_UTF8) and not codecs.lookup(codec).name.startswith("utf-8"):
        raise InputError(
            f"{name} is marked as UTF-8, and {option('encoding', encoding)} would garble it; "
            f"save all the files as UTF-8, and leave {option('encoding')} out."
        )
    content = io.BytesIO(data.removeprefix("\ufeff".encode(codec, "ignore")))
    try:
        yield io.TextIOWrapper(content, codec, newline="" if raw else None)
    except UnicodeError as error:
        cause = str(error)
        if isinstance(error, UnicodeDecodeError):
            before = error.object[: error.start].decode(codec, "ignore")[-30:]
            place = f"after {before!r}" if before else "at its start"
            cause = f"the byte 0x{error.object[error.start]:02X} {place}"
        raise InputError(f"{name} is not valid {codec} ({cause}); {_encoding_advice()}.") from error


def normalise(text: str) -> str:
    """Line ends become \\n, and accents are composed (NFC)."""
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def is_binary(data: bytes, encoding: str | None) -> bool:
    """Whether it starts with a NUL or many control characters, and not with UTF-16's mark."""
    if encoding is None and data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return False
    head = data[: 2**18].decode(_codec(encoding), "replace")
    return "\0" in head or len(_CONTROLS.findall(head)) > len(head) / 100


def require_text(data: bytes, name: str, encoding: str | None) -> None:
    if is_binary(data, encoding):
        raise InputError(
            f"{name} holds NUL or control bytes, like a binary file; {_encoding_advice()}."
        )


def absolute_sources(data: Names) -> tuple[str, ...]:
    """The names, written so that they mean the same from any working directory."""
    names = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not names or not all(map(_may_be_path, names)):
        raise InputError(
            f"{option('data')} takes the names of files, folders or patterns, not {data!r:.60}."
        )
    return tuple(dict.fromkeys(map(_absolute, names)))


def _may_be_path(name: object) -> bool:
    """A text that is given in place of its file's name is usually too long to be one."""
    if not isinstance(name, str | os.PathLike) or name == "":
        return False
    return all(len(part) <= _LONGEST_FILE_NAME for part in Path(name).parts)


def find_documents(source: str) -> list[Document]:
    """List the documents of one absolute source, in the same order on every system."""
    if source == STANDARD_INPUT:
        return [Document("standard input", _read_standard_input(), is_piped=True)]
    path = Path(source)
    if _is_pattern(source):
        matches = map(Path, glob.iglob(source, recursive=True))  # noqa: PTH207 (it is absolute)
        files = [match for match in matches if match.is_file()]
    elif path.is_dir():
        files = list(_walk(path))
    elif path.is_file() and not source.startswith(_DESCRIPTORS):
        return [Document(source)]
    else:
        return [Document(source, _read_file(path), is_piped=True)]
    files = [file for file in files if not _belongs_to_run(file)]
    if not files:
        raise InputError(f"There are no files in {source}; name a text file with {option('data')}.")
    files.sort(key=lambda file: [unicodedata.normalize("NFC", part) for part in file.parts])
    return [Document(str(file), is_named=False) for file in files]


def require_room_for_run(source: str, folder: Path) -> None:
    """A folder's runs are no part of its corpus, so a run must not go where texts are."""
    inside, corpus = folder.resolve(), Path(source).resolve()
    if corpus in inside.parents and inside.is_dir() and not os.path.lexists(inside / "run.json"):
        is_hidden = any(part.startswith(".") for part in inside.relative_to(corpus).parts)
        if not is_hidden and any(not _RUN_FILES.fullmatch(file.name) for file in _walk(inside)):
            raise InputError(
                f"{folder} holds a part of the corpus, which a run there would hide; "
                f"choose another {option('out')}."
            )


def require_size(size: int, name: object) -> None:
    what = f"The size of {name} in bytes"
    limits.require_at_most(limits.CORPUS_BYTES, size, what, "use a part of it")


def _codec(encoding: str | None) -> str:
    try:
        b"a".decode(codec := encoding or "UTF-8", "replace")
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{encoding!r} is not a text encoding; name one such as utf-8 or windows-1252."
        ) from error
    return codec


def _encoding_advice() -> str:
    return (
        f"save it as UTF-8 text, or name its encoding with {option('encoding')}, "
        "such as windows-1252 or utf-16"
    )


def _absolute(name: Name) -> str:
    if name in (SHAKESPEARE, PYTHON_DOCS, STANDARD_INPUT):
        return str(name)
    path = os.fspath(name)
    if "\0" in path or ("\n" in path and not os.path.exists(path)):  # noqa: PTH110
        raise InputError(f"{option('data')} takes the name of a file, not the text itself.")
    if not os.path.lexists(path):
        path = os.path.expanduser(path)  # noqa: PTH111 (Path's raises on an unknown user)
    here = str(Path.cwd())
    return str(Path(glob.escape(here) if _is_pattern(path) else here, path))


def _is_pattern(name: str) -> bool:
    """A file that is really called `notes[1].txt` is no pattern."""
    return any(sign in name for sign in "*?[") and not os.path.lexists(name)


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the files, skipping hidden ones, links to folders, and training runs."""
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    except OSError as error:
        raise _cannot_read(folder, error) from error
    for entry in entries:
        if entry.is_file():
            yield entry
        elif entry.is_dir() and not entry.is_symlink() and not _is_run(entry):
            yield from _walk(entry)


def _is_run(folder: Path) -> bool:
    return all(os.path.lexists(folder / name) for name in ("run.json", "metrics.jsonl"))


def _belongs_to_run(file: Path) -> bool:
    return bool(_RUN_FILES.fullmatch(file.name)) and os.path.lexists(file.with_name("run.json"))


def _read_standard_input() -> bytes:
    if int(os.environ.get("WORLD_SIZE") or 1) > 1:
        raise InputError(
            f"Several processes cannot share standard input; name a file with {option('data')}."
        )
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(f"Nothing is piped in; pipe a text, or name a file with {option('data')}.")
    if not hasattr(sys.stdin, "buffer"):
        return sys.stdin.read().encode()
    return _read_stream(sys.stdin.buffer, "standard input")


def _read_file(path: Path) -> bytes:
    try:
        require_size(path.stat().st_size, path)
        if path.is_file():
            return path.read_bytes()
        with path.open("rb") as stream:
            return _read_stream(stream, path)
    except OSError as error:
        raise _cannot_read(path, error) from error


def _read_stream(stream: IO[bytes] | gzip.GzipFile, name: object) -> bytes:
    """A stream has no size to ask for, so it is stopped where it passes the limit."""
    collected = io.BytesIO()
    while chunk := stream.read(2**20):
        collected.write(chunk)
        require_size(collected.tell(), name)
    return collected.getvalue()


def _cannot_read(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot read the corpus {path}: {error.strerror}. Name a text file with {option('data')}."
    )
