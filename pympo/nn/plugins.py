"""The hook through which `pympo.hf` tells the layers about other libraries' models."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any

from torch import nn

_MODULES = [f"pympo.hf.{name}" for name in ("peft", "transformers", "accelerate")]
"""Each has a `PLUGIN`. They import this package, so they load on first use, like entry points."""


class Plugin:
    """What one library's models need. It must not import that library."""

    def is_transposed_linear(self, module: nn.Module) -> bool:
        """Whether this is y = x W + b with a `weight` (in, out), built as `cls(out, in)`."""
        return False

    def is_plain_linear(self, module: nn.Module) -> bool:
        """Whether its class has a `forward` of its own, which computes only x Wᵀ + b."""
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
        """Bring a model up to date, in which each of these layers has given way to its value."""


@cache
def plugins() -> list[Plugin]:
    return [import_module(name).PLUGIN for name in _MODULES]


def comes_from(module: nn.Module, package: str) -> bool:
    """Whether its class, or a base of it, is defined in a module whose name begins so."""
    return any(kind.__module__.startswith(package) for kind in type(module).__mro__)
