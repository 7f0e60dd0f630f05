"""Plugins, through which `pympo.hf` tells the layers about other libraries' models.

A plugin loads only once its library has been imported, since no such model can exist before.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any

from torch import nn

_MODULES = {library: f"pympo.hf.{library}" for library in ("peft", "transformers", "accelerate")}
"""Each library, and the module that has its `PLUGIN`."""


class Plugin:
    """What one library's models need. It must not import that library."""

    def is_transposed_linear(self, module: nn.Module) -> bool:
        """Whether this is y = x W + b with a `weight` (in, out), built as `cls(out, in)`."""
        return False

    def is_plain_linear(self, module: nn.Module) -> bool:
        """Whether its class has a `forward` of its own, which computes only x Wᵀ + b."""
        return False

    def is_scaled_table(self, module: nn.Module) -> bool:
        """Whether it computes only W[ids] · `embed_scale`, which `after_replace` passes on."""
        return False

    def is_quantised(self, module: nn.Module) -> bool:
        """Whether the library has rounded this module's weights."""
        return False

    def is_harmless(self, hook: Callable[..., Any]) -> bool:
        """Whether this forward hook changes no value, and works on any layer."""
        return False

    def wrapped_forward(self, layer: nn.Module) -> Any:
        """The `forward` inside a wrapper that changes no value, if the layer has one."""

    def require_loaded(self, model: nn.Module) -> None:
        """Refuse a model whose weights the library keeps elsewhere."""

    def expect_layers(self) -> None:
        """Prepare for compact layers, which a user may put into any of its models by hand."""

    def after_replace(self, model: nn.Module, layers: Mapping[nn.Module, nn.Module]) -> None:
        """Update a model in which each key of `layers` has just been replaced by its value."""


def plugins() -> list[Plugin]:
    """The plugins of the imported libraries, and any that is loaded already, as by `for_peft`."""
    return [
        _load(module)
        for library, module in _MODULES.items()
        if library in sys.modules or module in sys.modules
    ]


@cache
def _load(module: str) -> Plugin:
    return import_module(module).PLUGIN


@cache
def watch_registrations() -> None:
    """From now on, call each plugin's `expect_layers` whenever a submodule is assigned.

    A library may be imported after a compact layer is made, but not after the layer is put into
    one of its models.
    """

    def notify(*_: object) -> None:
        for plugin in plugins():
            plugin.expect_layers()

    nn.modules.module.register_module_module_registration_hook(notify)


def comes_from(module: nn.Module, package: str) -> bool:
    """Whether its class, or a base of it, is defined in a module whose name begins so."""
    return any(kind.__module__.startswith(package) for kind in type(module).__mro__)
