"""Building the layers that take the place of a weight's. `replace` is the only caller."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from pympo.nn.discovery import Embedding, Layer, is_transposed
from pympo.nn.embedding import CompactEmbedding, MPOEmbedding
from pympo.nn.formats import MPO, Dense, MPOFormat, WeightFormat
from pympo.nn.linear import CompactLinear, MPOLinear

_TRANSPOSED = "_transposed_class"  # a compact layer's note of the class to turn back into
_HOOKS = re.compile(r"_(forward|backward|is_full_backward)(_pre)?_hook")


def layers_around(form: WeightFormat, layers: Sequence[Layer]) -> list[nn.Module]:
    """A new layer for each of these, all around one format. `Dense` gives torch's own layers."""
    built = _dense(form, layers) if isinstance(form, Dense) else [_compact(form, x) for x in layers]
    for old, new in zip(layers, built, strict=True):
        new.train(old.training)
        if "weight" not in vars(old):  # or else a hook computes the old weight, as pruning does
            # The very dictionaries, so that the hooks' handles still remove them.
            vars(new).update(item for item in vars(old).items() if _HOOKS.match(item[0]))
    return built


def _compact(form: WeightFormat, old: Layer) -> nn.Module:
    if isinstance(old, Embedding):
        if isinstance(form, MPO):
            return MPOEmbedding._around(form, old.padding_idx)
        return CompactEmbedding(form, old.padding_idx)
    layer: CompactLinear
    if isinstance(form, MPOFormat):
        layer = MPOLinear._around(form, old.bias)
        if isinstance(old, MPOLinear):
            layer.path = old.path
    else:
        layer = CompactLinear(form, old.bias)
    setattr(layer, _TRANSPOSED, _transposed_class(old))
    return layer


def _dense(form: Dense, layers: Sequence[Layer]) -> list[nn.Module]:
    (rows, columns), shared = form.shape, form.entries
    # A transposed weight cannot be shared with a layer that is not.
    transposed = _transposed_class(layers[0]) if all(map(_transposed_class, layers)) else None
    if transposed:
        shared = nn.Parameter(shared.detach().T.contiguous(), shared.requires_grad)
    built: list[nn.Module] = []
    layer: nn.Module
    for old in layers:
        if isinstance(old, Embedding):
            layer = nn.Embedding(rows, columns, old.padding_idx, _weight=shared)
        else:
            with torch.device("meta"):
                layer = transposed(rows, columns) if transposed else nn.Linear(columns, rows)
            layer.register_parameter("bias", old.bias)
        layer.weight = shared
        built.append(layer)
    return built


def was_transposed(layer: Layer) -> bool:
    """Whether its dense form has a weight (in, out), as GPT-2's `Conv1D` has."""
    return _transposed_class(layer) is not None


def _transposed_class(layer: Layer) -> Any:
    return type(layer) if is_transposed(layer) else getattr(layer, _TRANSPOSED, None)
