"""The values that the keywords of `pympo.train` may have. They are those that its flags accept."""

import os
from collections.abc import Callable, Mapping, Sequence
from math import inf
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch

from pympo import limits
from pympo.errors import InputError, option
from pympo.nn.modes import checked_modes
from pympo.picogpt.model import PicoGPT
from pympo.tensor.networks.description import Network, network_of


class _Rule(NamedTuple):
    wanted: str
    allows: Callable[[Any], bool]
    plain: Callable[[Any], Any] = lambda value: value
    """Gives the type that the command would have parsed."""


def _number(kind: type, lowest: int, highest: float = inf) -> _Rule:
    def allows(x: Any) -> bool:
        is_number = isinstance(x, kind) and not isinstance(x, bool)
        return is_number and lowest <= x <= highest and x < inf

    whole, span = kind is Integral, "up" if highest == inf else f"to {highest}"
    wanted = f"a {'whole' if whole else 'finite'} number from {lowest} {span}"
    return _Rule(wanted, allows, int if whole else float)


def _one_of(*choices: str) -> _Rule:
    return _Rule(" or ".join(map(repr, choices)), lambda x: isinstance(x, str) and x in choices)


def _instance(wanted: str, *kinds: type) -> _Rule:
    return _Rule(wanted, lambda x: isinstance(x, kinds))


def _may_be_modes(x: Any) -> bool:
    return isinstance(x, Mapping | Sequence)


_RULES = {
    name: rule
    for names, rule in (
        ("chi budget steps batch_size micro_batch eval_every save_every", _number(Integral, 1)),
        ("width heads layers context mlp_width", _number(Integral, 1)),
        ("warmup", _number(Integral, 0)),
        ("sites", _number(Integral, 2, 8)),
        ("modes", _Rule("a dict, a string or a list of strings", _may_be_modes, checked_modes)),
        ("seed", _number(Integral, 0, 2**63 - 1)),
        ("threads", _number(Integral, 1, limits.THREADS)),
        ("lr final_lr", _number(Real, 0, 1e30)),
        ("weight_decay clip", _number(Real, 0)),
        ("recipe", _one_of("tuned", "paper")),
        ("optimiser", _one_of("muon", "adamw")),
        ("dense raw resume force bfloat16 low_rank compile", _instance("True or False", bool)),
        (
            "network",
            _Rule("a name or a Network", lambda x: isinstance(x, str | Network), network_of),
        ),
        ("encoding text_field", _instance("a string", str)),
        ("out", _instance("a path", str, os.PathLike)),
        ("device", _instance("a device or its name", str, torch.device)),
        ("start_from teacher", _instance("a PicoGPT, a name or a path", PicoGPT, str, os.PathLike)),
        ("progress", _Rule("True, False or a function", lambda x: type(x) is bool or callable(x))),
        (
            "target",
            _Rule(
                "a pattern or a list of them",
                lambda x: isinstance(x, Sequence) and all(isinstance(each, str) for each in x),
                lambda x: (x,) if isinstance(x, str) else tuple(x),
            ),
        ),
    )
    for name in names.split()
}


def checked_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are not None, in plain types. The corpus's reader checks `data`."""
    given = {}
    for name, rule in _RULES.items():
        if (value := arguments[name]) is None:
            continue
        if not rule.allows(value):
            raise InputError(f"{option(name)} must be {rule.wanted}, not {value!r:.60}.")
        given[name] = rule.plain(value)
    return {
        name: value
        for name, value in given.items()
        if (name, value) not in (("low_rank", False), ("target", ()), ("modes", ()))
    }
