"""What earlier releases stored, in today's terms. No other module knows their layouts.

The functions take and return plain JSON, bytes, tensors and paths. Each leaves what today's pympo
wrote as it is. tests/formats has files that those releases wrote.
"""

import codecs
import glob
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from pympo.store.records import reading

Json = dict[str, Any]

# Model files


def container_lacks_checksum(header: Json) -> bool:
    """Version 1 has none. A header with later keys is a later one whose version is damaged."""
    return header["version"] == 1 and not header.keys() & {"sha256", "quantised"}


def mpo_file_lacks_checksum(version: int) -> bool:
    """Version 1 ends without one. Otherwise each version only adds kinds of weight."""
    return version == 1


def adapter_record(fields: Json) -> Json:
    """Version 1 has a local base's absolute path in `base`, and a plain path in `relative`.

    The first is still found as it is, and the second becomes a glob pattern.
    """
    if fields["version"] > 1 or not fields["relative"]:
        return fields
    return fields | {"relative": glob.escape(fields["relative"])}


def is_bare_compressed_state(names: Iterable[str]) -> bool:
    """Whether these tensors are a compressed model that 0.2.0 left to transformers to save.

    They then have no header, transformers' names on disk, and each tied weight only once.
    """
    return any(".cores." in name or ".form." in name for name in names)


def with_tied_weights(tensors: dict[str, Tensor], ties: Mapping[str, str]) -> dict[str, Tensor]:
    """Give both weights of each tie in such a model the tensors that were saved for one."""
    tensors = dict(tensors)

    def of_layer(prefix: str) -> dict[str, Tensor]:
        own = (name for name in tensors if name.startswith(prefix) and name != f"{prefix}bias")
        return {name.removeprefix(prefix): tensors[name] for name in own}

    for pair in [*(tie[::-1] for tie in ties.items()), *ties.items()]:
        absent, present = (name.removesuffix("weight") for name in pair)
        if not of_layer(absent):
            tensors |= {absent + part: tensor for part, tensor in of_layer(present).items()}
    return tensors


# Runs and sweeps


def run_settings(fields: Json) -> Json:
    """Version 1 lacks `precision` and `network`, and version 2 lacks the placement's `modes`.

    The defaults fill those in, except that version 1 trained in float32 on every CPU.
    """
    if fields["version"] == 1:
        fields = _with_warmup(fields) | {"precision": "float32"}
    return _without_version(fields)


def run_summary(fields: Json, non_default_flags: Callable[[Json, bool], Json]) -> Json:
    """Version 1 keeps stated defaults in `flags`, and calls every run with bonds an MPO.

    `non_default_flags(fields, is_dense)` returns the flags that differ from the defaults.
    """
    if fields["version"] > 1:
        return fields
    family = fields["family"]
    flags = non_default_flags(fields, family in ("dense", "narrow"))
    if family == "finetuned" and "from" not in fields["flags"]:
        flags |= non_default_flags(fields, True)  # they applied to its dense run too
    if fields["chi"] and flags.keys() & {"low-rank", "budget", "from"}:  # a run of `pympo train`
        layouts = [layer["layout"] for layer in fields["weights"]["layers"]]
        if layouts and all(
            each["out_modes"][1:] == each["in_modes"][:-1] == [1] for each in layouts
        ):
            family = "rank"
        else:
            family = "budget" if "budget" in flags else "finetuned" if "from" in flags else "mpo"
    return _without_version(_with_warmup(fields)) | {"family": family, "flags": flags}


def _with_warmup(fields: Json) -> Json:
    """Version 1 gave a run of one step no warm-up, and so a learning rate of about 0."""
    recipe = fields["recipe"]
    return fields | {"recipe": recipe | {"warmup": 1}} if recipe["steps"] == 1 else fields


def _without_version(fields: Json) -> Json:
    """The dataclass then takes today's."""
    return {name: value for name, value in fields.items() if name != "version"}


# Checkpoints of healing and fine-tuning

Stored = tuple[Json, dict[str, Tensor]]
"""The settings and the tensors of a container."""

_UNIDENTIFIED_BATCHES = (None, sha256().hexdigest())
"""What version 0.2.0 recorded for batches that were not tensors in a list."""
_EARLIER_DATA = {"data_version": 1}
"""Marks the request of a job that a release up to 0.3.0 began. It stays until the job ends."""


def checkpoint(settings: Json, tensors: dict[str, Tensor]) -> Stored:
    """Up to version 2, the request was under `healing`, and the model's tensors under student/."""
    if "healing" not in settings:
        return settings, tensors
    request = dict(settings["healing"]) | _EARLIER_DATA
    if request.get("batches") in _UNIDENTIFIED_BATCHES:
        request.pop("batches", None)
    if "heal_steps" in request:  # that of `compress`, perhaps from before it took layouts
        request = {"modes": [], "sites": None} | request
    current = {
        "checkpoint": 3,
        "request": request,
        "notes": settings["notes"],
        "step": settings["step"],
    }
    return current, {name.removeprefix("student/"): tensor for name, tensor in tensors.items()}


def healing_folder(
    folder: Path, read: Callable[[Path], Stored], write: Callable[[Path, Stored], None]
) -> None:
    """Up to 0.3.0, steps outside a run were saved as healing.safetensors.

    Version 0.2.0 kept no start.safetensors. Its checkpoint held the command's request and scores,
    and so is split into two files. Its run recorded no request at all, so the start that it gets
    has only the hashes of the teacher and the corpus, and no scores.
    """
    names = ("start", "healing", "checkpoint", "compressed")
    start, old, new, compressed = (folder / f"{name}.safetensors" for name in names)
    if old.exists():
        with reading(old):
            settings, tensors = checkpoint(*read(old))
            if "heal_steps" in settings["request"]:
                weights = {n: t for n, t in tensors.items() if not n.startswith("optimiser/")}
                write(start, (settings | {"step": 0}, weights))
                settings = settings | {"request": {}}
        write(new, (settings, tensors))
        old.unlink()
    elif (folder / "run.json").exists() and compressed.exists() and not start.exists():
        with reading(folder / "run.json"):
            run = json.loads((folder / "run.json").read_bytes())
            teacher = run["teacher"] and run["teacher"]["sha256"]
            request = {"model": teacher, "data": run["corpus"]["sha256"]} | _EARLIER_DATA
        settings = {"checkpoint": 3, "request": request, "notes": {}, "step": 0}
        write(start, (settings, read(compressed)[1]))


def began_on_earlier_data(request: Json) -> bool:
    """Whether its corpus was one text, without records, and its rows had `held_out_rows`."""
    return _EARLIER_DATA.items() <= request.items()


def held_out_rows(count: int) -> list[int]:
    """Such a job holds out every tenth row."""
    return list(range(9, count, 10))


# Corpora. Releases up to 0.3.0 guessed encodings, and read CSV files as plain text. A reading from
# here is used only if it gives the SHA-256 that was recorded, so a wrong guess does no harm.

_DEFAULT_TEXT_FIELD = "text"
_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


class CorpusFile(NamedTuple):
    name: str
    content: bytes
    is_named: bool
    """By the user, rather than found in a folder or by a pattern."""
    is_piped: bool


def stated_text_field(recorded: str | None) -> str | None:
    """Those releases recorded "text" where the user had named no column."""
    return None if recorded == _DEFAULT_TEXT_FIELD else recorded


def corpus_readings(
    files: Sequence[CorpusFile],
    encoding: str | None,
    text_field: str | None,
    json_texts: Callable[[CorpusFile, str, str], list[str] | None],
) -> Iterator[Iterator[str]]:
    """Yield each way in which a release read these files, as the texts of its files and records.

    `json_texts(file, text, field)` returns that field of each record, or None if it is no JSON.
    """
    field = text_field or _DEFAULT_TEXT_FIELD

    def texts(parses: Callable[[CorpusFile, str], bool]) -> Iterator[str]:
        for file in files:
            codec = encoding if encoding and not files[1:] else _guess(file.content, encoding)
            text = file.content.decode(codec, "replace").removeprefix("\ufeff")
            if file.is_named or not _is_binary(text):
                is_parsed = not _has_suffix(file, ".txt") and parses(file, text)
                records = json_texts(file, text, field) if is_parsed else None
                yield from [text] if records is None else records

    def is_json_lines(file: CorpusFile, text: str) -> bool:
        if _has_suffix(file, ".jsonl", ".ndjson"):
            return True
        with suppress(ValueError, RecursionError):
            first = json.loads(text.lstrip().partition("\n")[0], strict=False)
            return isinstance(first, dict) and (file.is_piped or field in first)
        return False

    yield texts(lambda *_: True)  # JSON of any shape
    yield texts(is_json_lines)
    yield texts(lambda *_: False)  # plain text alone


def _guess(content: bytes, stated: str | None) -> str:
    """Among several files, those that were plainly Unicode overruled a `stated` encoding."""
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return codec
    if not stated:
        head = content[: 2**18]
        even, odd = head[::2].count(0), head[1::2].count(0)
        rest = head.replace(b"\0", b"").decode(errors="replace")
        has_stray_nuls = "\ufffd" not in rest and not _is_binary(rest)
        if max(even, odd) > max(10 * min(even, odd), len(head) / (4 if has_stray_nuls else 200)):
            return "utf-16-be" if even > odd else "utf-16-le"
    with suppress(UnicodeError):
        if not content.decode().isascii():
            return "utf-8"
    return stated or "windows-1252"


def _is_binary(text: str) -> bool:
    head = text[: 2**18]
    return "\0" in head or len(_CONTROLS.findall(head)) > len(head) / 100


def _has_suffix(file: CorpusFile, *suffixes: str) -> bool:
    return file.name.lower().removesuffix(".gz").endswith(suffixes)
