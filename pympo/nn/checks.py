"""Checking and copying a user's model, with a clear error for one that cannot be handled."""

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from inspect import getclosurevars, isfunction, ismethod
from math import inf
from typing import Any, TypeVar

from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.discovery import is_layer, is_linear, is_quantised
from pympo.nn.plugins import plugins

Model = TypeVar("Model", bound=nn.Module)


def require_module(model: object) -> None:
    if not isinstance(model, nn.Module):
        raise InputError(f"A {type(model).__name__} is no model; open it with pympo.load first.")


def require_loaded(model: nn.Module) -> None:
    """Refuse a model whose weights are kept elsewhere, or do not exist yet."""
    require_module(model)
    for plugin in plugins():
        plugin.require_loaded(model)
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(f"{name} has no values yet; call the model once first.")


def require_compressible(model: nn.Module, *, as_a_whole: bool) -> None:
    """Refuse what would fail in the middle of a compression, or give garbage.

    Quantised layers pass no gradients and hide their size, so a model with any cannot be compressed
    `as_a_whole`, to a budget. Its other linear layers can still be given cores.
    """
    require_loaded(model)
    quantised = [name for name, module in model.named_modules() if is_quantised(module)]
    if quantised and (as_a_whole or not _has_float_linear(model)):
        raise InputError(
            f"The model is quantised ({quantised[0] or 'as a whole'}); compress the original."
        )
    for name, parameter in model.named_parameters():
        is_plain = type(parameter) is nn.Parameter and parameter.is_floating_point()
        has_values = is_plain and parameter.itemsize > 1 and parameter.numel()
        if has_values and not parameter.is_meta and not parameter.max() < inf:  # −inf is a mask
            raise InputError(f"{name} holds NaN or infinite values; replace them first.")


def copy_model(model: Model, stand_ins: dict[Any, Any] | None = None) -> Model:
    """`deepcopy`, also of pruned and weight-normalised layers, whose weight is no parameter.

    In the copy, each module or parameter that is a key of `stand_ins` is replaced by its value.
    """
    require_loaded(model)
    computed = (
        value
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    )
    given: dict[int, Any] = {id(old): new for old, new in (stand_ins or {}).items()}
    copy = deepcopy(model, given | {id(tensor): tensor.detach().clone() for tensor in computed})
    originals = set(model.modules())
    for name, module in copy.named_modules():
        holds_layers = not is_layer(module) and any(map(is_layer, module.modules()))
        if holds_layers and originals.intersection(_modules_in(vars(module).get("forward"), set())):
            raise InputError(
                f"The forward of {name or 'the model'} was replaced by a function that a copy "
                "would share, so it would run the original's layers; remove it first."
            )
    return copy


def _has_float_linear(model: nn.Module) -> bool:
    return any(is_linear(module) and not is_quantised(module) for module in model.modules())


def _modules_in(value: Any, seen: set[int]) -> Iterator[nn.Module]:
    """The modules that a callable is bound to, or that its code names."""
    parts: list[Any] = []
    if isinstance(value, nn.Module):
        yield value
    elif ismethod(value):
        parts = [value.__self__, value.__func__]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isfunction(value) and id(value) not in seen:
        seen.add(id(value))
        with suppress(ValueError):  # a closure's variable may have no value yet
            names = getclosurevars(value)
            parts = [
                *names.nonlocals.values(),
                *names.globals.values(),
                *(value.__defaults__ or ()),
            ]
    for part in parts:
        yield from _modules_in(part, seen)
