"""A verb's arguments as a dataclass, which checks them and gives the function its signature."""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import wraps
from math import inf
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import click

from pympo.errors import InputError, option

Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")
REQUIRED = MISSING
"""The default of an argument that has none."""


@dataclass(frozen=True)
class Rule:
    """The values that an argument may have. By default, the verb itself checks them."""

    wanted: str = ""
    allows: Callable[[Any], bool] = lambda _: True
    plain: Callable[[Any], Any] = lambda value: value
    """Gives one spelling of the value, such as an `int` for a NumPy integer."""
    flag: dict[str, Any] = field(default_factory=dict)
    """The keywords of `click.option` that read such a value."""


def number(kind: type, lowest: float, highest: float = inf) -> Rule:
    """`kind` is `int` or `float`."""

    def allows(x: Any) -> bool:
        is_number = isinstance(x, Integral if kind is int else Real) and not isinstance(x, bool)
        return is_number and lowest <= x <= highest and x < inf

    span = f"from {lowest} " + ("up" if highest == inf else f"to {highest}")
    within: Any = click.IntRange if kind is int else click.FloatRange
    flag = {"type": within(lowest, None if highest == inf else highest)}
    if kind is int:
        return Rule(f"a whole number {span}", allows, int, flag | {"metavar": "N"})
    return Rule(f"a finite number {span}", allows, float, flag | {"metavar": "X"})


def one_of(*choices: str) -> Rule:
    wanted, flag = f"{', '.join(choices[:-1])} or {choices[-1]}", {"type": click.Choice(choices)}
    return Rule(wanted, lambda x: isinstance(x, str) and x in choices, flag=flag)


def _are_patterns(x: Any) -> bool:
    return isinstance(x, Sequence) and all(isinstance(each, str) for each in x)


ANY = Rule()
POSITIVE, FROM_ZERO = number(int, 1), number(float, 0)
SEED = number(int, 0, 2**63 - 1)
RATE = number(float, 0, 1e30)  # within float32
SWITCH = Rule("True or False", lambda x: isinstance(x, bool), flag={"is_flag": True})
YES_OR_NO = Rule(SWITCH.wanted, SWITCH.allows)
"""Its flag is a pair, such as --bfloat16/--no-bfloat16."""
TEXT = Rule("a string", lambda x: isinstance(x, str), flag={"metavar": "NAME"})
PATH = Rule("a path", lambda x: isinstance(x, str | os.PathLike), Path, {"type": click.Path()})
PATTERNS = Rule(
    "a pattern or a list of them",
    _are_patterns,
    lambda x: (x,) if isinstance(x, str) else tuple(x),
    {"metavar": "PATTERN", "multiple": True},
)


@dataclass(frozen=True)
class Argument:
    help: str
    """For the docstring and for --help, where a name in backticks becomes that flag."""
    rule: Rule
    has_flag: bool
    stored: bool | str
    """Whether it decides the result, and so is in the stored request; or its name there."""
    flag: dict[str, Any]
    """Further keywords of `click.option`."""


def argument(
    help: str,
    rule: Rule = ANY,
    default: Any = None,
    *,
    has_flag: bool = True,
    stored: bool | str = False,
    **flag: Any,
) -> Any:
    return field(default=default, metadata={Argument: Argument(help, rule, has_flag, stored, flag)})


@dataclass(frozen=True)
class Arguments:
    """A subclass declares its fields with `argument`. None always means the default."""

    def __post_init__(self) -> None:
        for each in fields(self):
            rule, value = each.metadata[Argument].rule, getattr(self, each.name)
            if value is not None and not rule.allows(value):
                raise InputError(f"{option(each.name)} must be {rule.wanted}, not {value!r:.60}.")
            if value is None and each.default is REQUIRED:
                raise InputError(f"{option(each.name)} must be given, and cannot be None.")
            value = each.default if value is None else rule.plain(value)
            object.__setattr__(self, each.name, value)
        self.check()

    def check(self) -> None:
        """Refuse arguments that contradict each other."""

    @classmethod
    def declared(cls) -> Iterator[tuple[str, Argument]]:
        """In the order for a reader: the verb's own first, and then those that verbs share."""
        known = {each.name: each.metadata[Argument] for each in fields(cls)}
        names = (name for kind in cls.__mro__ for name in inspect.get_annotations(kind))
        return ((name, known[name]) for name in dict.fromkeys(names) if name in known)

    def request(self) -> dict[str, Any]:
        """The stored arguments, by the names that they have in a checkpoint or in run.json."""
        return {
            name if each.stored is True else each.stored: getattr(self, name)
            for name, each in self.declared()
            if each.stored
        }


Verb = TypeVar("Verb", bound=Arguments)


def verb(
    kind: Callable[Keywords, Verb],
) -> Callable[[Callable[[Verb], Result]], Callable[Keywords, Result]]:
    """Makes a function of one `Arguments` into one that takes their fields, and documents those."""

    def decorate(body: Callable[[Verb], Result]) -> Callable[Keywords, Result]:
        declared = dict(kind.declared())  # type: ignore[attr-defined]
        parameters = inspect.signature(kind).parameters
        ordered = sorted(map(parameters.__getitem__, declared), key=lambda each: each.kind)
        signature = inspect.Signature([each.replace(annotation=each.empty) for each in ordered])

        @wraps(body)
        def function(*args: Keywords.args, **kwargs: Keywords.kwargs) -> Result:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:  # which would otherwise name the dataclass
                raise TypeError(f"{body.__name__}(): {error}") from None
            return body(kind(*args, **kwargs))

        function.__signature__ = signature  # type: ignore[attr-defined]
        lines = (
            textwrap.fill(
                f"{name}: {each.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
            )
            for name, each in declared.items()
        )
        section = "\n".join(["Args:", *lines, "", "Returns:"])
        function.__doc__ = (inspect.getdoc(body) or "").replace("Returns:", section, 1)
        return function

    return decorate
