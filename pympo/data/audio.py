"""Clips of speech: finding them, with their texts, and reading them as one channel at any rate."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from itertools import pairwise
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pympo import limits
from pympo.data.columns import content_columns, listed, named_column
from pympo.data.examples import Examples, target_in, usual_column
from pympo.data.sources import (
    Document,
    Names,
    absolute_sources,
    find_documents,
    normalise,
    open_text,
    require_text,
)
from pympo.data.tables import has_suffix, read_table
from pympo.errors import InputError, option, require_extra
from pympo.system.progress import remark, track, warn
from pympo.system.staging import file_sha256

HOW_TO_ADD_TEXTS = "put a metadata.csv with the columns file_name and text beside the clips"
_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff")
_UNREADABLE = (".m4a", ".aac", ".wma", ".webm", ".mp4", ".amr")
_TABLES = (".csv", ".tsv", ".jsonl", ".json")
_TEXTS = ("text", "transcription", "sentence", "transcript")
_FORMATS = "WAV, FLAC, MP3 or Ogg"
_CUT_SHORT = re.compile(r"^ *(?:data|SSND) : (\d+) \(should be \d+\)", re.MULTILINE)
_NO_END = re.compile("lacks an end-of-stream|Junk after the last page")  # in an Ogg file
_OPEN_ENDED = 0x7FFF_0000  # a program that writes to a pipe states at least so many bytes
_SHORTER = "it is shorter than its header says"
_LEAST_SHARE = 0.9  # of the stated length, which for some MP3 files is an estimate
_LOUDEST = 4  # samples lie within ±1, which a lossy format may overshoot
_RUN_UP = 0.5  # seconds; after a seek, MP3 needs earlier frames to decode the next ones


class Clip(NamedTuple):
    """A file, or a part of it."""

    path: str
    start: float
    seconds: float


@dataclass(frozen=True)
class Clips(Examples):
    """Its `texts` are the clips' paths, and its `targets` are what is said."""

    clips: Sequence[Clip] = ()

    @cached_property
    def sha256(self) -> str:
        """Of the files' bytes, so that a folder may move."""
        files = dict.fromkeys(clip.path for clip in self.clips)
        return sha256(
            repr([len(self.clips), *map(file_sha256, map(Path, files))]).encode()
        ).hexdigest()


def read_clips(
    data: Names, longest: float, encoding: str | None = None, text_field: str | None = None
) -> Clips:
    """Folders, clips, patterns, or tables that list clips. No clip is decoded whole.

    A file without a text is cut into rows of at most `longest` seconds, so that one long recording
    has parts to hold out.
    """
    sources, said = absolute_sources(data), dict[str, str | None]()
    for source in sources:
        for path, text in _files(source, encoding, text_field).items():
            said[path] = said.get(path) or text
    others = [path for path in said if has_suffix(path, *_UNREADABLE)]
    if 0 < len(others) < len(said):  # if all are such, opening the first one refuses it
        said = {path: text for path, text in said.items() if not has_suffix(path, *_UNREADABLE)}
        warn(
            f"Files that pympo cannot decode are left out, such as {others[0]} "
            f"({len(others):,} in all); convert them to {_FORMATS}."
        )
    if any(said.values()) and (bare := [path for path, text in said.items() if not text]):
        remark(f"Clips that have no text, such as {bare[0]}: {len(bare):,}.")
    clips, targets = [], []
    for path in track(said, "Opening the clips"):
        with _opened(path) as file:
            seconds = file.frames / file.samplerate
            file.seek(int(_LEAST_SHARE * file.frames))
            if not len(file.read(1)):
                raise _damaged(path, _SHORTER)
        parts = 1 if said[path] else ceil(seconds / longest)
        clips += [Clip(path, k * seconds / parts, seconds / parts) for k in range(parts)]
        targets += [said[path]] * parts
    return Clips(sources[0], [(clip.path,) for clip in clips], None, targets=targets, clips=clips)


def read_clip(
    path: str | os.PathLike[str], rate: int, start: float = 0.0, seconds: float | None = None
) -> np.ndarray:
    """The file in one channel, as float32 (samples,) at `rate` samples a second."""
    with _opened(os.fspath(path)) as file:
        import soxr

        own, first = file.samplerate, round(start * file.samplerate)
        early = min(first, round(_RUN_UP * own))
        file.seek(first - early)
        count = -1 if seconds is None else early + max(1, round(seconds * own))
        frames = file.read(count, "float32", always_2d=True)[early:]  # MP3 clicks between two reads
        if not len(frames) or (
            seconds is None and first + len(frames) < _LEAST_SHARE * file.frames
        ):
            raise _damaged(path, _SHORTER)
    if not np.isfinite(frames).all():
        raise _damaged(path, "its samples are not finite")
    return soxr.resample(_one_channel(frames), own, rate)


def cut_at_pauses(samples: np.ndarray, longest: int) -> list[np.ndarray]:
    """Pieces of at most `longest` samples, each ending at the quietest moment of its last third."""
    cuts, step = [0], max(1, longest // 150)
    while len(samples) - cuts[-1] > longest:
        count = longest // 3 // step
        start = cuts[-1] + longest - count * step
        energies = np.square(samples[start : cuts[-1] + longest]).reshape(count, step).sum(1)
        cuts.append(start + int(energies.argmin()) * step + step // 2)
    return [samples[start:stop] for start, stop in pairwise([*cuts, len(samples)])]


def _one_channel(frames: np.ndarray) -> np.ndarray:
    """The mean of (frames, channels), unless they cancel. Floats on an integer's scale shrink."""
    if (peak := max(frames.max(), -frames.min())) > _LOUDEST:
        frames = frames / peak
    mean, energies = frames.mean(1), np.einsum("tc,tc->c", frames, frames)
    return frames[:, energies.argmax()] if mean @ mean < 0.1 * energies.max() else mean


def _files(source: str, encoding: str | None, text_field: str | None) -> dict[str, str | None]:
    """The clips of one source, each with its text if a table gives one."""
    path = Path(source)
    if not (path.is_dir() or path.is_file() or any(sign in source for sign in "*?[")):
        raise InputError(f"There is nothing at {source}; name a folder of {_FORMATS} clips.")
    if path.is_file():
        is_table = has_suffix(source, *_TABLES)
        return _listed_in(path, encoding, text_field) if is_table else {source: None}
    try:
        files = [Path(document.name) for document in find_documents(source)]
    except InputError:
        files = []
    files = [file for file in files if not file.name.startswith(".")]
    found = dict.fromkeys(str(f) for f in files if has_suffix(f.name, *_SUFFIXES, *_UNREADABLE))
    others = [file for file in files if has_suffix(file.name, *_TABLES)]
    tables = [file for file in others if file.name.lower().startswith("metadata.")]
    for table in tables:
        found |= _listed_in(table, encoding, text_field)
    if others and not tables:
        remark(f"{others[0]} is not read. For texts, {HOW_TO_ADD_TEXTS}.")
    if not found:
        raise InputError(f"There are no clips in {source}; name a folder of {_FORMATS} files.")
    if text_field and not tables:
        raise InputError(f"{source} has no metadata.csv; leave out {option('text_field')}.")
    return found


def _listed_in(path: Path, encoding: str | None, text_field: str | None) -> dict[str, str | None]:
    """The rows of a table as Hugging Face's audio folders have it. Names are relative to it."""
    name = str(path)
    require_text(content := Document(name).read(), name, encoding)
    with open_text(content, name, encoding) as stream:
        table = read_table(stream, name, text_field, known=("filename", *_TEXTS))
        columns = table.columns if table else []
        if table is None or (files := usual_column(columns, ["filename"])) is None:
            raise InputError(
                f"{name} has no column file_name; it has {listed(columns)}. "
                "Give it a header such as file_name,text."
            )
        texts = usual_column(columns, _TEXTS)
        if text_field:
            texts = named_column(name, columns, text_field, "text_field")
        elif not texts and len(content_columns(columns, None)) > 1:
            remark(f"{name} is read without texts; name their column with {option('text_field')}.")
        found: dict[str, str | None] = {}
        for row in table.rows:
            clip, text = _find(path.parent, target_in(row, files) or ""), target_in(row, texts)
            if clip is None:
                raise InputError(
                    f"{row.place} names {row.fields.get(files)!r:.80}, and there is no such file "
                    f"in {path.parent}; mend or remove the row."
                )
            if found.setdefault(clip, text) != text:
                raise InputError(f"{row.place} gives {clip} a second text; remove one of the rows.")
    if not found:
        raise InputError(f"{name} lists no clips; add a row for each, or remove the file.")
    return found


def _find(folder: Path, name: str) -> str | None:
    """A name may have Windows's separators, and a file's accents may be decomposed, as on macOS."""
    path = Path(os.path.normpath(folder / name.replace("\\", "/")))
    if os.path.isfile(path):  # noqa: PTH113 (Path's raises on a name that is too long)
        return str(path)
    files = path.parent.glob("*") if os.path.isdir(path.parent) else ()  # noqa: PTH112
    return next((str(f) for f in files if normalise(f.name) == path.name and f.is_file()), None)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Yield a `SoundFile`, and turn what libsndfile raises in the block into one line."""
    require_extra("audio", "Reading speech", "soundfile", "soxr")
    import soundfile

    if not os.path.isfile(path):  # noqa: PTH113
        raise InputError(f"There is no clip at {path:.200}; name a {_FORMATS} file.")
    if has_suffix(path, *_UNREADABLE):
        raise InputError(f"pympo cannot decode {path}; convert it to {_FORMATS}.")
    try:
        with soundfile.SoundFile(path if os.name == "nt" else os.fsencode(path)) as file:
            stated = _CUT_SHORT.search(file.extra_info)
            if stated and 0 < int(stated[1]) < _OPEN_ENDED:
                raise _damaged(path, _SHORTER)
            is_endless = file.frames > 2**62 or _NO_END.search(file.extra_info)
            if is_endless or not file.frames:
                raise _damaged(path, "it has no samples, or no end")
            what, seconds = f"The length of {path} in seconds", file.frames // file.samplerate
            limits.require_at_most(limits.CLIP_SECONDS, seconds, what, "cut it into shorter clips")
            yield file
    except (soundfile.LibsndfileError, TypeError) as error:  # the latter for a name in .raw
        cause = str(getattr(error, "error_string", error)).removeprefix("Error : ")
        raise _damaged(path, cause.rstrip(".")) from error


def _damaged(path: object, cause: str) -> InputError:
    return InputError(f"{path} is not a whole {_FORMATS} clip ({cause}); replace or remove it.")
