"""The `weight` of a compact layer inside transformers and PEFT, which take it for a parameter.

They read its dtype for every token, and they write to it. So it is contracted only when its values
are used, and a write, which would be lost, is refused. Neither library has a hook for a computed
weight, so this is a tensor subclass, built on private names of torch as torchao's are.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from pympo.nn.computed import ComputedTensor, name_of
from pympo.nn.layers import CompactLayer

_METADATA = {
    *("shape", "size", "ndim", "dim", "numel", "nelement", "__len__", "dtype", "element_size"),
    *("is_floating_point", "is_complex", "device", "is_cpu", "is_cuda", "is_meta", "layout"),
    *("requires_grad", "data_ptr", "__hash__"),
}

LOST_WRITE = (
    "A compressed layer's weight is computed, so writing to it would be lost. Make it dense "
    "first, with pympo.decompress(model); for LoRA, pympo.decompress(model).merge_and_unload()."
)


class LazyWeight(Tensor):
    """A tensor without storage that stands for `layer.matrix()`."""

    layer: CompactLayer
    _is_param = True  # transformers ties only what passes for an nn.Parameter

    @staticmethod
    def of(layer: CompactLayer) -> Tensor:
        return _Deferred.apply(layer, layer.form.shape, *layer.weight_parameters())

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if name in ("requires_grad_", "set requires_grad"):
            for parameter in args[0].layer.weight_parameters():
                func(parameter, *args[1:], **kwargs)
            return args[0] if name == "requires_grad_" else None
        if name in _METADATA:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        args, kwargs = tree_map_only(
            cls, lambda w: ComputedTensor.of(w.layer.matrix(), LOST_WRITE), (args, kwargs)
        )
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """For callers that bypass `__torch_function__`."""
        with torch.no_grad():
            args, kwargs = tree_map_only(cls, lambda w: w.layer.matrix(), (args, kwargs or {}))
        return func(*args, **kwargs)


class _Deferred(torch.autograd.Function):
    """Makes a `LazyWeight` whose gradient, should a custom function give it one, is not lost."""

    @staticmethod
    def forward(
        ctx: Any, layer: CompactLayer, shape: tuple[int, int], *parameters: Tensor
    ) -> Tensor:
        weight = Tensor._make_wrapper_subclass(
            LazyWeight, shape, dtype=parameters[0].dtype, device=parameters[0].device
        )
        weight.layer = ctx.layer = layer
        # transformers' initialisers skip a weight with this flag. Such a layer draws its own cores.
        vars(weight)["_is_hf_initialized"] = getattr(layer, "initial_std", None) is not None
        return weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        parameters = ctx.layer.weight_parameters()
        with torch.enable_grad():
            trained = [parameter for parameter in parameters if parameter.requires_grad]
            found = iter(torch.autograd.grad(ctx.layer.matrix(), trained, grad))
        return None, None, *(next(found) if p.requires_grad else None for p in parameters)
