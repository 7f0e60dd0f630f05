"""Finding each weight of a model with all the layers that use it, and replacing those layers."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.nn.checks import Model as Model
from pympo.nn.discovery import (
    Embedding,
    Layer,
    Linear,
    is_layer,
    is_linear,
    is_quantised,
    is_transposed,
    matrix_of,
    shape_of,
)
from pympo.nn.formats import (
    Adapted,
    Dense,
    MPOFormat,
    NetworkSlice,
    PlainCores,
    RoundedMPO,
    WeightFormat,
)
from pympo.nn.indirect import (
    CONVOLUTIONS,
    CompactConvolution,
    CompactPositions,
    as_plain,
    is_convolution,
    is_position_table,
    kernel_shape,
)
from pympo.nn.layers import CompactEmbedding, CompactLayer, CompactLinear, MPOEmbedding, MPOLinear
from pympo.nn.plugins import plugins
from pympo.tensor.cores import require_real_and_finite
from pympo.tensor.layout import Layout, choose_layout

_PLAIN = nn.Linear, nn.Embedding, *CONVOLUTIONS, CompactLinear, CompactEmbedding, CompactConvolution
_TRANSPOSED = "_transposed_class"  # the attribute with the class that `decompress` restores
_HOOKS = re.compile(r"_(forward|backward|is_full_backward)(_pre)?_hook")


@dataclass(frozen=True, eq=False, repr=False)
class Weight:
    """One matrix of a model. A tied head and embedding are one weight.

    It describes the layers that it was found in, so after `replace`, find the weights again.
    """

    users: Mapping[str, Layer]
    """Every layer that uses it, under each of its dotted names, in the model's order."""
    obstacle: str | None = None
    """Why its layers cannot be replaced, or None if they can."""

    @property
    def skip_reason(self) -> str | None:
        """Why it must keep its format, or None if it need not."""
        if isinstance(self.form, Adapted):
            return "has an adapter"
        return "its nodes stay as they are" if _is_sliced(self.form) else self.obstacle

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def names(self) -> list[str]:
        return list(self.users)

    @property
    def layers(self) -> list[Layer]:
        return list(dict.fromkeys(self.users.values()))

    @property
    def linears(self) -> list[Linear]:
        return [layer for layer in self.layers if is_linear(layer)]

    @property
    def embeddings(self) -> list[Embedding]:
        return [layer for layer in self.layers if isinstance(layer, Embedding)]

    @property
    def shape(self) -> tuple[int, int]:
        """(out, in), or (rows, width) for a table."""
        return shape_of(self._layer)

    @property
    def parameters(self) -> int:
        """How many numbers hold it. Biases and indices are not counted."""
        if self.form is None:
            return sum(parameter.numel() for parameter in _weight_parameters(self._layer))
        return self.form.parameter_count

    @property
    def form(self) -> WeightFormat | None:
        """None in torch's own dense layers."""
        return _form_of(self._layer)

    @property
    def cores(self) -> list[Tensor]:
        """Its plain cores, the layers' own. It is empty for every other format."""
        return self.form.cores() if isinstance(self.form, PlainCores) else []

    @property
    def kind(self) -> str:
        """Its format's, such as "dense", "mpo", "low-rank", "banded" or "network"."""
        return "dense" if self.form is None else self.form.kind

    @property
    def layout(self) -> Layout:
        """Its format's layout, or else the default for its shape."""
        return self.form.layout if isinstance(self.form, MPOFormat) else choose_layout(*self.shape)

    @property
    def bonds(self) -> tuple[int, ...] | None:
        return self.form.bonds if isinstance(self.form, MPOFormat) else None

    @property
    def dtype(self) -> torch.dtype:
        return _weight_parameters(self._layer)[0].dtype

    @property
    def device(self) -> torch.device:
        return _weight_parameters(self._layer)[0].device

    @property
    def requires_grad(self) -> bool:
        return any(parameter.requires_grad for parameter in _weight_parameters(self._layer))

    def matrix(self) -> Tensor:
        """W, detached and in at least float32. It may be the layer's own: do not write to it."""
        with torch.no_grad():
            matrix = matrix_of(self._layer).detach()
        return matrix.to(torch.promote_types(matrix.dtype, torch.float32))

    def require_values(self) -> None:
        """Refuse a weight that is not loaded, not real or not finite."""
        if is_quantised(self._layer):
            raise InputError(f"{self.name or 'The layer'} is quantised; compress the original.")
        for parameter in _weight_parameters(self._layer):
            require_real_and_finite(f"The weight of {self.name or 'the layer'}", parameter)
            if parameter.is_meta:
                raise InputError(
                    f"{self.name or 'The layer'} is on the meta device; load its weights first."
                )

    @property
    def _layer(self) -> Layer:
        """A linear layer if there is one, because an `MPOEmbedding` zeroes its padding row."""
        return (self.linears or self.layers)[0]

    def __repr__(self) -> str:
        return f"Weight({', '.join(self.names)}: {self.kind} {self.shape})"


def find_weights(model: nn.Module) -> list[Weight]:
    """The weights of all the linear layers, embeddings and convolutions, in the model's order."""
    groups: dict[object, dict[str, Layer]] = defaultdict(dict)
    sharers: dict[Tensor, dict[str, nn.Module]] = defaultdict(dict)
    for name, module in _modules(model):
        for parameter in _own_parameters(module):
            sharers[parameter][name] = module
        if is_layer(module):
            groups[_identity(module)][name] = module

    weights = []
    for users in groups.values():
        parameters = _weight_parameters(next(iter(users.values())))
        others = {n: m for p in parameters for n, m in sharers.get(p, {}).items() if n not in users}
        weights.append(Weight(users, _obstacle(list(users.values()), others)))
    return weights


def replace(model: Model, changes: Mapping[Weight, WeightFormat]) -> Model:
    """Hold each weight in a new format, in place. `Dense` gives torch's own layers.

    Ties, biases, hooks, `padding_idx`, training modes, dtypes, devices and `requires_grad` stay. A
    dense weight is a `Conv1D` again if it was one. A weight on the meta device takes the dtype and
    device of what it is given. Nothing is copied without need, and an error changes nothing.
    Use the result, for the model itself may be one of the layers.
    """
    new: dict[nn.Module, nn.Module] = {}
    for weight, form in changes.items():
        if form.shape != weight.shape:
            raise InputError(
                f"The weights do not fit the model ({weight.name or 'the layer'} has shape "
                f"{weight.shape}, not {form.shape})."
            )
        if weight.device.type != "meta":
            form.to(weight.dtype).to(weight.device)
        form.requires_grad_(weight.requires_grad)
        new.update(zip(weight.layers, _build_layers(form, weight.layers), strict=True))
    return swap(model, new)


def swap(model: Model, replacements: Mapping[nn.Module, nn.Module]) -> Model:
    """Exchange modules under all of their names. Only `replace`, and undoing it, need this."""
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if name and module in replacements:
            model.set_submodule(name, replacements[module])
    for plugin in plugins():
        plugin.after_replace(model, replacements)
    return replacements.get(model, model)  # type: ignore[return-value]


def matches(name: str, pattern: str) -> bool:
    """A pattern is a glob for a layer's dotted name or its last parts."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}")


def matching_names(names: list[str], patterns: str | Sequence[str] | None) -> list[str]:
    """The names that match any of the patterns. None matches every name."""
    if not names:
        raise InputError("The model has no nn.Linear, Conv1D or MPOLinear layer to compress.")
    if patterns is None:
        return names
    if not isinstance(patterns, Iterable):
        raise InputError(f"{option('targets')} is a pattern or a list of them, not {patterns!r}.")
    matched = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns or [""]:
        found = [name for name in names if matches(name, pattern)]
        if not found:
            raise InputError(
                f"The pattern {pattern!r} matches no linear layer; "
                f"the names are like {', '.join(map(repr, names[:3]))}."
            )
        matched.update(found)
    return [name for name in names if name in matched]


def matching_weights(weights: list[Weight], patterns: str | Sequence[str] | None) -> list[Weight]:
    """The weights with a name that matches any of the patterns."""
    names = set(matching_names([name for weight in weights for name in weight.names], patterns))
    return [weight for weight in weights if names.intersection(weight.names)]


def _modules(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Every module under each of its names, except for the parts of our own layers."""
    layers = (module for module in model.modules() if isinstance(module, CompactLayer))
    parts = {part for layer in layers for child in layer.children() for part in child.modules()}
    return (each for each in model.named_modules(remove_duplicate=False) if each[1] not in parts)


def _form_of(module: nn.Module) -> WeightFormat | None:
    return module.form if isinstance(module, CompactLayer) else None


def _weight_parameters(layer: Layer) -> list[Tensor]:
    """The parameters that hold its weight."""
    if isinstance(layer, CompactLayer):
        return layer.weight_parameters()
    if "weight" in layer._parameters:
        return [layer.weight]
    # Reading a parametrised weight can change it, as spectral_norm does while training.
    return [p for name, p in layer.named_parameters() if "bias" not in name] or [layer.weight]


def _own_parameters(module: nn.Module) -> list[Tensor]:
    form = _form_of(module)
    return list(module.parameters(recurse=False) if form is None else form.parameters())


def _is_computed(layer: Layer) -> bool:
    """Whether pruning or a parametrisation stands between the layer and its parameters."""
    if "bias" not in layer._parameters and getattr(layer, "bias", None) is not None:
        return True
    if isinstance(form := _form_of(layer), PlainCores):
        return not all(isinstance(core, nn.Parameter) for core in form)
    return form is None and "weight" not in layer._parameters


def _identity(layer: Layer) -> object:
    """A key that is equal for layers that share a weight."""
    if _is_computed(layer):
        return layer
    if _is_sliced(form := _form_of(layer)):
        return form  # its parameters serve other matrices too
    # `cores` lists a core as often as it repeats, and `parameters` only once.
    parameters = form.cores() if isinstance(form, PlainCores) else _weight_parameters(layer)
    return is_transposed(layer), shape_of(layer), *map(id, parameters)


def _is_sliced(form: WeightFormat | None) -> bool:
    """Whether it, or a part of it, comes from a network that gives other matrices too."""
    return form is not None and any(isinstance(part, NetworkSlice) for part in form.modules())


def _obstacle(layers: list[Layer], others: Mapping[str, nn.Module]) -> str | None:
    if reason := next(filter(None, map(extra_behaviour, layers)), None):
        return reason
    for name, module in () if _is_sliced(_form_of(layers[0])) else others.items():
        is_partial = isinstance(module, CompactLayer)
        return f"shares some cores with {name}" if is_partial else f"tied to {name}"
    return None


def has_replaced_forward(layer: nn.Module) -> bool:
    """Whether the instance has a `forward` that may do more than its class's."""
    forward = next(filter(None, (p.wrapped_forward(layer) for p in plugins())), layer.forward)
    return forward != MethodType(type(layer).forward, layer)


def extra_behaviour(layer: Layer) -> str | None:
    """What a layer does beyond x Wᵀ + b or W[ids], which replacing it would lose."""
    is_plain = any(type(layer).forward is plain.forward for plain in _PLAIN)
    is_plain = is_plain or is_position_table(layer)
    is_plain = is_plain or any(
        p.is_plain_linear(layer) or p.is_scaled_table(layer) for p in plugins()
    )
    if _is_computed(layer) or not is_plain:
        kind = "convolution" if is_convolution(layer) else "embedding"
        return f"not a plain {'linear layer' if is_linear(layer) else kind}"
    if has_replaced_forward(layer):
        return "its forward was replaced"
    hooks = *layer._forward_hooks.values(), *layer._forward_pre_hooks.values()
    if not all(any(plugin.is_harmless(hook) for plugin in plugins()) for hook in hooks):
        return "has forward hooks"
    if getattr(layer, "max_norm", None) is not None:
        return "has max_norm"
    for setting in ("scale_grad_by_freq", "sparse"):
        if isinstance(layer, nn.Embedding) and getattr(layer, setting):
            return f"has {setting}"
    return None


def _build_layers(form: WeightFormat, layers: Sequence[Layer]) -> list[nn.Module]:
    """A new layer for each of these, all sharing one format. `Dense` gives torch's own layers."""
    built = _dense(form, layers) if isinstance(form, Dense) else [_compact(form, x) for x in layers]
    for old, new in zip(layers, built, strict=True):
        new.train(old.training)
        if "weight" not in vars(old):  # or else a hook computes the old weight, as pruning does
            # Share the same dictionaries, so that the hooks' handles still remove them.
            vars(new).update(item for item in vars(old).items() if _HOOKS.match(item[0]))
    return built


def _compact(form: WeightFormat, old: Layer) -> nn.Module:
    if is_convolution(old):
        return CompactConvolution(form, old)
    if is_position_table(old):
        return CompactPositions(form, old)
    if isinstance(old, Embedding):
        if isinstance(form, PlainCores | RoundedMPO):
            return MPOEmbedding._from_format(form, old.padding_idx)
        return CompactEmbedding(form, old.padding_idx)
    layer: CompactLinear
    if isinstance(form, MPOFormat):
        layer = MPOLinear._from_format(form, old.bias)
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
    elif is_convolution(layers[0]):
        shared = nn.Parameter(
            shared.detach().reshape(kernel_shape(layers[0])), shared.requires_grad
        )
    built: list[nn.Module] = []
    layer: nn.Module
    for old in layers:
        if is_convolution(old) or is_position_table(old):
            layer = as_plain(old, shared)
        elif isinstance(old, Embedding):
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
