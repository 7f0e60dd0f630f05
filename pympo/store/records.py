"""Dataclasses from JSON that a user may have damaged, or a later pympo may have written."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import isfinite
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from pympo.errors import InputError

Record = TypeVar("Record")
_RESTORE = "Restore it from a copy."


def require_version(path: Path, found: object, newest: int) -> None:
    if type(found) is int and found > newest:
        raise InputError(
            f"{path} has format version {found}, and this pympo reads up to {newest}; "
            "upgrade pympo."
        )
    with reading(path):
        if type(found) is not int or found < 1:
            raise ValueError(f"its format version is {found!r}")


@contextmanager
def reading(path: Path, remedy: str = _RESTORE) -> Iterator[None]:
    """Report whatever is wrong with a file's content as one line."""
    try:
        yield
    except (
        msgspec.ValidationError,
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {detail}. {remedy}") from error


def read_record(
    kind: type[Record],
    path: Path,
    newest: int,
    migrate: Callable[[dict[str, Any]], dict[str, Any]],
    remedy: str = _RESTORE,
) -> Record:
    """Read a dataclass from JSON whose `version` is at most `newest`, by way of `migrate`."""
    with reading(path, remedy):
        fields = json.loads(path.read_bytes())
        version = fields["version"]
    require_version(path, version, newest)
    with reading(path, remedy):
        return from_json(kind, migrate(fields))


def from_json(kind: type[Record], fields: dict[str, Any]) -> Record:
    """The inverse of `dataclasses.asdict`, with every field checked against its annotation."""
    record = msgspec.convert(fields, kind)
    _require_known_and_finite(fields, msgspec.to_builtins(record), "it")
    return record


def _require_known_and_finite(given: Any, kept: Any, key: str) -> None:
    """msgspec lets NaN through, and drops a dataclass's unknown fields, such as misspelt ones."""
    if isinstance(given, float) and not isfinite(given):
        raise ValueError(f"{key} cannot be {given}")
    if isinstance(given, dict):
        kept = {str(name): value for name, value in kept.items()}
        for name, value in given.items():
            if name not in kept:
                raise ValueError(f"{name!r} is no known setting")
            _require_known_and_finite(value, kept[name], name)
    elif isinstance(given, list):
        for value, same in zip(given, kept, strict=False):
            _require_known_and_finite(value, same, key)
