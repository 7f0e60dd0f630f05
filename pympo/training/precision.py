"""The dtypes in which a teacher and a student compute."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from pympo.system.products import fast_products, in_own_dtype

_HALF = (torch.float16, torch.bfloat16)


@contextmanager
def exact_inference(model: nn.Module) -> Iterator[None]:
    """No gradients, no autocast and no rounded products, whatever the code around it has set."""
    device = next(model.parameters(), torch.empty(0)).device
    with torch.no_grad(), in_own_dtype(device), fast_products():
        yield


def widen(model: nn.Module) -> dict[str, torch.dtype]:
    """Make the half-precision tensors float32, in which small updates are not rounded away.

    Returns the dtype that each floating-point tensor had, or nothing if none was changed.
    """
    tensors = _floats(model)
    dtypes = {name: tensor.dtype for name, tensor in tensors.items()}
    for tensor in tensors.values():
        if tensor.dtype in _HALF:
            tensor.data = tensor.data.float()
    return dtypes if set(dtypes.values()) & set(_HALF) else {}


def narrow(model: nn.Module, dtypes: dict[str, torch.dtype]) -> None:
    """Undo `widen`. A tensor that is new since then takes the dtype of its nearest relative."""
    for name, tensor in _floats(model).items() if dtypes else ():
        relative = name
        while relative not in dtypes:
            name = name.rpartition(".")[0]
            relative = next((k for k in dtypes if k.startswith(f"{name}.".lstrip("."))), name)
        tensor.data = tensor.data.to(dtypes[relative])


class Float32Casts(TorchFunctionMode):
    """For a widened model: where its own code asks for half precision, it gets float32."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.half, Tensor.bfloat16):
            func = Tensor.float
        return func(*map(_wide, args), **{key: _wide(v) for key, v in (kwargs or {}).items()})


def widened(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in _HALF else tensor


def _wide(value: Any) -> Any:
    return torch.float32 if isinstance(value, torch.dtype) and value in _HALF else value


def _floats(model: nn.Module) -> dict[str, Tensor]:
    tensors = [*model.named_parameters(), *model.named_buffers()]
    return {name: tensor for name, tensor in tensors if tensor.is_floating_point()}
