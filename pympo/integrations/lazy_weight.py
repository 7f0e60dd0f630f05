"""The `weight` of our layers inside other people's models, which take it for a parameter.

They read its dtype for every token, and they write to it. So it is contracted only when its values
are used, and a write, which would be lost, is refused.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from pympo.errors import PympoError
from pympo.nn.module import CompactLayer

_DESCRIPTIONS = {
    *("shape", "size", "ndim", "dim", "numel", "nelement", "__len__", "dtype", "element_size"),
    *("is_floating_point", "is_complex", "device", "is_cpu", "is_cuda", "is_meta", "layout"),
    *("requires_grad", "data_ptr", "__hash__"),
}
_OPERATORS = ("add", "sub", "mul", "truediv", "div", "floordiv", "mod", "pow")
_WRITES = {"__setitem__", "set data", *(f"__i{operator}__" for operator in _OPERATORS)}


def lost_write() -> PympoError:
    return PympoError(
        "A compressed layer's weight is computed, so writing to it would be lost. Make it dense "
        "first, with pympo.decompress(model); for LoRA, pympo.decompress(model).merge_and_unload()."
    )


class LazyWeight(Tensor):
    """A tensor without storage that stands for `layer.matrix()`."""

    layer: CompactLayer
    _is_param = True  # transformers ties only what passes for an nn.Parameter

    @staticmethod
    def of(layer: CompactLayer) -> Tensor:
        return _Deferred.apply(layer, layer.form.shape, *layer.holders())

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = _name(func), kwargs or {}
        if name in ("requires_grad_", "set requires_grad"):
            for holder in args[0].layer.holders():
                func(holder, *args[1:], **kwargs)
            return args[0] if name == "requires_grad_" else None
        if name in _DESCRIPTIONS:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        args, kwargs = tree_map_only(cls, lambda w: _read_only(w.layer.matrix()), (args, kwargs))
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
    def forward(ctx: Any, layer: CompactLayer, shape: tuple[int, int], *holders: Tensor) -> Tensor:
        weight = Tensor._make_wrapper_subclass(
            LazyWeight, shape, dtype=holders[0].dtype, device=holders[0].device
        )
        weight.layer = ctx.layer = layer
        return weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        holders = ctx.layer.holders()
        with torch.enable_grad():
            trained = [holder for holder in holders if holder.requires_grad]
            found = iter(torch.autograd.grad(ctx.layer.matrix(), trained, grad))
        return None, None, *(next(found) if holder.requires_grad else None for holder in holders)


class _ReadOnly(Tensor):
    """A contracted weight, or a view of it. All that is computed from it is a plain tensor."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = _name(func), kwargs or {}
        written = [kwargs.get("out")]
        if name in _WRITES or (name.endswith("_") and not name.endswith(("__", "requires_grad_"))):
            written.append(args[0] if args else kwargs.get("tensor"))
        if any(isinstance(tensor, cls | LazyWeight) for tensor in tree_leaves(written)):
            raise lost_write()
        if any(isinstance(each, LazyWeight) for each in tree_leaves((args, kwargs))):
            return NotImplemented
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs)
            if args and type(args[0]) is cls and type(result) is Tensor:
                is_view = torch._C._is_alias_of(result, args[0])  # type: ignore[attr-defined]
                return _read_only(result) if is_view else result
        return result

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_is_param":  # nn.Parameter(weight.data) owns these values from now on
            self.__class__ = nn.Parameter  # type: ignore[assignment]
        else:
            super().__setattr__(name, value)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().clone().__reduce_ex__(protocol)


def _read_only(matrix: Tensor) -> Tensor:
    return matrix.as_subclass(_ReadOnly)


def _name(func: Any) -> str:
    """A function's name; "dtype" for reading that attribute, and "set data" for setting that."""
    name = getattr(func, "__name__", "")
    if name in ("__get__", "__set__"):
        return ("set " if name == "__set__" else "") + func.__self__.__name__
    return name
