"""Which weights become MPOs, and in what layout: by patterns, modes or a number of sites."""

import re
from collections.abc import Iterable, Mapping, Sequence
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

from torch import nn

from pympo import limits
from pympo.errors import InputError, option
from pympo.nn.indirect import is_position_table
from pympo.nn.weights import Weight, find_weights, matches, matching_weights
from pympo.tensor.layout import Layout, Modes, balanced_layout, choose_layout, low_rank_layout

StatedModes = Mapping[str, tuple[Sequence[int], Sequence[int]]] | Sequence[str] | str
"""{"mlp.up": ((8, 8, 8), (4, 4, 8))}, or the command's "mlp.up=8,8,8:4,4,8", or a list of those."""

_NUMBERS = r"(\s*[0-9]{1,9}\s*(?:,\s*[0-9]{1,9}\s*)*)"
_RULE = re.compile(rf"(.+)={_NUMBERS}:{_NUMBERS}", re.DOTALL)


class ModeRule(NamedTuple):
    """The modes of the layers whose names match a pattern."""

    pattern: str
    out_modes: Modes
    in_modes: Modes

    @classmethod
    def parse(cls, text: object) -> "ModeRule":
        if not (found := isinstance(text, str) and _RULE.fullmatch(text)):
            raise InputError(
                f"{option('modes')} takes a pattern, its out modes and its in modes, such as "
                f"'mlp.up=8,8,8:4,4,8', and not {text!r:.60}."
            )
        outs, ins = (tuple(map(int, side.split(","))) for side in found.groups()[1:])
        rule = cls(found[1].strip(), outs, ins)
        if len(outs) != len(ins):
            raise InputError(
                f"{rule.quoted} has {len(outs)} out modes and {len(ins)} in modes; give one of "
                "each for every site. A mode may be 1."
            )
        if 0 in outs + ins or not 2 <= len(outs) <= limits.SITES:
            raise InputError(
                f"{rule.quoted} is no MPO; give 2 to {limits.SITES} modes on each side, from 1 up."
            )
        return rule

    def __str__(self) -> str:
        outs, ins = (",".join(map(str, side)) for side in (self.out_modes, self.in_modes))
        return f"{self.pattern}={outs}:{ins}"

    @property
    def quoted(self) -> str:
        return f"{option('modes')} {str(self)!r}"

    def names(self, weight: Weight) -> bool:
        return any(matches(name, self.pattern) for name in weight.names)

    def layout(self, weight: Weight) -> Layout:
        """Modes that would double a side are refused: they were meant for another layer."""

        def fit(products: Sequence[int]) -> bool:
            return all(n <= held < 2 * n for held, n in zip(products, weight.shape, strict=True))

        (rows, columns), products = weight.shape, (prod(self.out_modes), prod(self.in_modes))
        if fit(products):
            return Layout(rows, columns, self.out_modes, self.in_modes)
        sides = "out × in" if weight.linears else "rows × width"
        remedy = "choose modes that multiply to its sizes or a little more, or a narrower pattern"
        if fit(products[::-1]):
            remedy = "exchange the two sides, or choose a narrower pattern"
        raise InputError(
            f"{self.quoted} gives {products[0]} × {products[1]}, but {weight.name or 'the layer'} "
            f"is {rows} × {columns} ({sides}); {remedy}."
        )


def checked_modes(modes: StatedModes | None) -> tuple[str, ...]:
    """The rules as sorted texts, so that equal requests compare, hash and are stored equally."""
    if modes is None:
        return ()
    texts: Iterable[object] = modes if isinstance(modes, list | tuple) else [modes]
    if isinstance(modes, Mapping):
        texts = [_as_text(pattern, sides) for pattern, sides in modes.items()]
    return tuple(sorted({str(ModeRule.parse(text)) for text in texts}))


def require_sites(sites: object) -> None:
    if sites is not None and not (isinstance(sites, Integral) and 2 <= int(sites) <= 8):
        raise InputError(f"{option('sites')} must be a whole number from 2 to 8, not {sites!r}.")


def stated_layouts(
    weights: Sequence[Weight], modes: StatedModes | None, sites: int | None = None
) -> dict[Weight, Layout]:
    """The layouts of the weights that `modes` names, and with `sites` those of the others too.

    `weights` are the ones that will become MPOs. Every pattern has to match one of them.
    """
    require_sites(sites)
    rules: dict[Weight, ModeRule] = {}
    for rule in map(ModeRule.parse, checked_modes(modes)):
        if not (named := list(filter(rule.names, weights))):
            examples = ", ".join(repr(weight.name) for weight in weights[:3])
            raise InputError(
                f"The pattern {rule.pattern!r} of {option('modes')} matches no layer that is to "
                f"become an MPO; {f'their names are like {examples}' if weights else 'none is'}."
            )
        for weight in named:
            if (other := rules.setdefault(weight, rule))[1:] != rule[1:]:
                raise InputError(
                    f"{option('modes')} gives {' and '.join(weight.names)} both {str(other)!r} and "
                    f"{str(rule)!r}; choose patterns that do not overlap."
                )
    others = {w: balanced_layout(*w.shape, int(sites)) for w in weights} if sites else {}
    return others | {weight: rule.layout(weight) for weight, rule in rules.items()}


def require_one_layout(modes: object, sites: object, low_rank: bool) -> None:
    if low_rank and (sites or modes):
        raise InputError(
            f"Low rank has two sites of its own; "
            f"choose {option('sites' if sites else 'modes')} or {option('low_rank')}."
        )


def mpo_layouts(
    weights: Sequence[Weight], modes: StatedModes | None, sites: int | None, low_rank: bool
) -> dict[Weight, Layout]:
    """The layout of each weight: as stated, or else low rank or the default for its shape."""
    require_one_layout(modes, sites, low_rank)
    stated = stated_layouts(weights, modes, sites)
    default = low_rank_layout if low_rank else choose_layout
    return {weight: stated.get(weight) or default(*weight.shape) for weight in weights}


def chosen_weights(
    model: nn.Module, targets: str | Sequence[str] | None, modes: StatedModes | None
) -> list[Weight]:
    """Those that match `targets`. Without any, a vocabulary's are chosen only by `modes`.

    Convolutions, and tables that work out their own ids, have no MPO layer.
    """
    found = (w for w in find_weights(model) if w.linears or w.embeddings)
    weights = matching_weights([w for w in found if not is_position_table(w.layers[0])], targets)
    rules = list(map(ModeRule.parse, checked_modes(modes)))
    kept = vocabulary_weights(model, weights) if targets is None else set()
    return [w for w in weights if w not in kept or any(rule.names(w) for rule in rules)]


def vocabulary_weights(model: nn.Module, weights: Sequence[Weight]) -> set[Weight]:
    """The embeddings, and the head of a transformers language model even where it is not tied."""
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return {weight for weight in weights if weight.embeddings or head in weight.layers}


def _as_text(pattern: object, sides: Any) -> str:
    try:
        outs, ins = (",".join(str(n) for n in side) for side in sides)
        if isinstance(pattern, str) and all(isinstance(n, Integral) for s in sides for n in s):
            return f"{pattern}={outs}:{ins}"
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{option('modes')} maps a pattern to its out modes and its in modes, such as "
        f"{{'mlp.up': ((8, 8, 8), (4, 4, 8))}}, and not {pattern!r} to {sides!r:.60}."
    )
