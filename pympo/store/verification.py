"""Checks on a model that has been read, or that is read back before a save takes effect."""

import re
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

from pympo.errors import InputError
from pympo.nn.discovery import is_compressed, is_layer, is_transposed
from pympo.nn.formats import WeightFormat
from pympo.nn.plugins import plugins
from pympo.system.progress import warn


def require_finite(model: nn.Module, source: Path) -> None:
    if name := _not_finite(model):
        raise InputError(f"{source} holds NaN or infinite weights, in {name}; use an earlier save.")


def require_opens(
    model: nn.Module, path: Path, read: Callable[[Path], nn.Module], *, is_checkpoint: bool = False
) -> None:
    """Refuse to save a model unless `read(path)` rebuilds it.

    A trainer's checkpoint goes back into the live model, so it may have modules of other classes.
    """
    if name := _not_finite(model):
        raise InputError(
            f"The model is not saved, because {name} is NaN or infinite; go back to an earlier "
            "state, and train at a lower rate or in a wider dtype."
        )
    try:
        opened = read(path)
    except InputError as error:
        while isinstance(error.__cause__, InputError) and str(error).startswith(str(path)):
            error = error.__cause__
        message = re.sub(rf"^(Cannot open )?{re.escape(str(path))}[^\s:]*", "it", str(error))
        cause = re.split(r"; |\. ", re.sub(r"^it( is damaged)?: ", "", message))[0].rstrip(".")
        raise InputError(
            f"The model is not saved, because pympo.load could not rebuild it from its config: "
            f"{cause}. Make the config describe its layers, or save its state_dict and restore "
            "that with pympo.load_state_dict."
        ) from error
    saved, rebuilt = _parts(model), _parts(opened)
    if name := next((n for n in saved | rebuilt if saved.get(n) != rebuilt.get(n)), None):
        problem = (
            f"its {name} is {saved.get(name, 'absent')}, but pympo.load follows the config and "
            f"would make it {rebuilt.get(name, 'absent')}. Make the config describe it, or restore "
            "the model's state_dict with pympo.load_state_dict."
        )
        if not is_checkpoint:
            raise InputError(f"The model is not saved, because {problem}")
        warn(f"The model is saved, but {problem}")


def _not_finite(model: nn.Module) -> str | None:
    """The first tensor with a NaN, or weight with an infinity. Other buffers may be masks."""
    formats = (module for module in model.modules() if isinstance(module, WeightFormat))
    weights = {*model.parameters(), *(buffer for form in formats for buffer in form.buffers())}
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        if tensor.is_floating_point() and tensor.numel() and not tensor.is_meta:
            ends = torch.stack(tensor.detach().aminmax())  # no mask as large as the tensor
            if ends.isnan().any() or (tensor in weights and ends.isinf().any()):
                return name
    return None


def _parts(module: nn.Module, prefix: str = "") -> dict[str, str]:
    """Say what each parameter and submodule is, by its dotted name, where it bears on the output.

    A compressed layer's tensors say the rest of it.
    """
    found = {
        prefix + name: "a parameter" for name, p in module._parameters.items() if p is not None
    }
    for name, child in module._modules.items():
        if child is None or type(child) in (nn.Dropout, nn.Identity):
            continue
        if is_layer(child) and is_compressed(child):
            found[prefix + name] = "a compressed layer"
        else:
            found[prefix + name] = f"a {_computing_class(child).__name__}"
            found |= _parts(child, f"{prefix}{name}.")
    return found


def _computing_class(module: nn.Module) -> type:
    """The class whose `forward` it computes."""
    if not is_transposed(module) and any(each.is_plain_linear(module) for each in plugins()):
        return nn.Linear
    return next(kind for kind in type(module).__mro__ if "forward" in vars(kind))
