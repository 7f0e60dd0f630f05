"""A command's flags, from the same definitions as its function's arguments."""

import re
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any

import click

from pympo.arguments.base import YES_OR_NO, Arguments
from pympo.errors import InputError, option, options_as_flags

Command = Callable[..., Any]
_OTHER_SPELLINGS = {"optimiser": ["--optimizer"]}

# A string, for a Path would lose the ./ that keeps a name from being taken for the hub's.
model_argument = click.argument("model", metavar="MODEL", type=click.Path())
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print only JSON on standard output."
)
force_option = click.option("--force", is_flag=True, help="Replace what is already at --out.")


def flags(
    kind: type[Arguments], only: Collection[str] | None = None
) -> Callable[[Command], Command]:
    """Gives a command the flags of these arguments. One that is left out arrives as None or ()."""
    declared = {name: each for name, each in kind.declared() if each.has_flag}
    with options_as_flags():
        spelt = {name: option(name) for name in declared}

    def decorate(command: Command) -> Command:
        for name, each in reversed(declared.items()):
            if only is None or name in only:
                flag = spelt[name] + f"/--no-{spelt[name][2:]}" * (each.rule is YES_OR_NO)
                help = re.sub(r"`(\w+)`", lambda found: spelt.get(found[1], found[1]), each.help)
                settings: dict[str, Any] = {"help": help} | each.rule.flag | each.flag
                if each.rule is YES_OR_NO:
                    settings["default"] = None  # click's own is False, which would be a choice
                spellings = flag, *_OTHER_SPELLINGS.get(name, ())
                command = click.option(*spellings, name, **settings)(command)
        return command

    return decorate


def takes(kind: type[Arguments]) -> Callable[[Command], Command]:
    """Gives a command all those flags, and calls it with one `kind` in their place."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_arguments(**given: Any) -> Any:
            own = {name: given.pop(name) for name, _ in kind.declared() if name in given}
            try:
                arguments = kind(**stated(own))
            except InputError as error:
                raise click.UsageError(str(error)) from error
            return command(arguments, **given)

        return flags(kind)(with_arguments)

    return decorate


def stated(values: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user gave."""
    return {name: value for name, value in values.items() if value not in (None, ())}
