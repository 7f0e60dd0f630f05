"""Models that accelerate has spread over devices, or offloaded. It hooks a module's `forward`.

A compressed model can be offloaded without any help from here: see `formats.base.Offloadable`.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any

from torch import nn

from pympo.errors import InputError
from pympo.nn.plugins import Plugin


class Accelerate(Plugin):
    def require_loaded(self, model: nn.Module) -> None:
        for name, module in model.named_modules():
            if any(getattr(hook, "offload", False) for hook in _hooks(module)):
                raise InputError(
                    f"accelerate has offloaded {name or 'the model'}; load the model without "
                    "offloading, or call accelerate.hooks.remove_hook_from_submodules(model)."
                )

    def wrapped_forward(self, layer: nn.Module) -> Any:
        return layer._old_forward if _only_moves_tensors(layer) else None

    def after_replace(self, model: nn.Module, layers: Mapping[nn.Module, nn.Module]) -> None:
        for old, new in layers.items():
            if _only_moves_tensors(old) and not _hooks(new):
                from accelerate.hooks import add_hook_to_module

                add_hook_to_module(new, copy(old._hf_hook))


def _hooks(module: nn.Module) -> list[Any]:
    hooks = [vars(module)["_hf_hook"]] if "_hf_hook" in vars(module) else []
    while any(hasattr(hook, "hooks") for hook in hooks):  # a SequentialHook
        hooks = [part for hook in hooks for part in getattr(hook, "hooks", [hook])]
    return hooks


def _only_moves_tensors(layer: nn.Module) -> bool:
    hooks = _hooks(layer)
    return bool(hooks) and all(
        type(hook).__name__ == "AlignDevicesHook" and not hook.offload for hook in hooks
    )


PLUGIN = Accelerate()
