"""Dataclasses from JSON that a user may have damaged, or a later pympo may have written."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from inspect import signature
from math import isfinite
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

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
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {detail}. {remedy}") from error


def read_record(kind: type[Record], path: Path, newest: int, remedy: str = _RESTORE) -> Record:
    """A JSON file that holds one dataclass, with a `version` of at most `newest`."""
    with reading(path, remedy):
        fields = json.loads(path.read_bytes())
        version = fields["version"]
    require_version(path, version, newest)
    with reading(path, remedy):
        return from_json(kind, fields)


def from_json(kind: type[Record], fields: dict[str, Any]) -> Record:
    """The inverse of `dataclasses.asdict`, with every field checked against its annotation."""
    hints = get_type_hints(kind)
    if unknown := fields.keys() - hints.keys():
        raise ValueError(f"{min(unknown)!r} is no known setting")
    for name, parameter in signature(kind).parameters.items():
        if parameter.default is parameter.empty and name not in fields:
            raise KeyError(name)
    return kind(**{name: _convert(name, value, hints[name]) for name, value in fields.items()})


def _convert(name: str, value: Any, hint: Any) -> Any:
    for option in get_args(hint) if isinstance(hint, UnionType) else [hint]:
        if isinstance(option, type) and is_dataclass(option) and isinstance(value, dict):
            return from_json(option, value)
        if get_origin(option) in (list, tuple) and isinstance(value, list):
            return get_origin(option)(_convert(name, item, get_args(option)[0]) for item in value)
        if get_origin(option) is dict and isinstance(value, dict):
            return {key: _convert(key, item, get_args(option)[1]) for key, item in value.items()}
        if get_origin(option) is Literal and value in get_args(option):
            return value
        if option is float and type(value) in (int, float) and isfinite(value):
            return value
        if option is not float and type(value) is option:
            return value
    raise ValueError(f"{name} cannot be {value!r:.40}")
