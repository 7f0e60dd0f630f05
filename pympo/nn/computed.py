"""A tensor that is computed from a layer's parameters, and that code may take for one of them."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

_OPERATORS = ("add", "sub", "mul", "truediv", "div", "floordiv", "mod", "pow")
_WRITES = {"__setitem__", "set data", *(f"__i{operator}__" for operator in _OPERATORS)}


class ComputedTensor(Tensor):
    """The base of tensors that see every write to themselves, so that none is lost in silence.

    A view of one is one too, with the same `source`. All else that is made from it is plain.
    """

    source: Any = None

    @classmethod
    def of(cls, values: Tensor, source: Any = None) -> Tensor:
        tensor = values.as_subclass(cls)
        tensor.source = source
        return tensor

    @classmethod
    def call(cls, func: Any, args: Any, kwargs: Any) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs)
            is_plain = args and type(args[0]) is cls and type(result) is Tensor
            if is_plain and torch._C._is_alias_of(result, args[0]):  # type: ignore[attr-defined]
                return cls.of(result, args[0].source)
        return result

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_is_param":  # nn.Parameter(tensor) owns these values from now on
            self.__class__ = nn.Parameter  # type: ignore[assignment]
            vars(self).clear()
        else:
            super().__setattr__(name, value)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().clone().__reduce_ex__(protocol)


def written_by(func: Any, args: Any, kwargs: Any) -> list[Any]:
    """The arguments that a call of a torch function changes in place."""
    name, written = name_of(func), [kwargs.get("out")]
    if name in _WRITES or (name.endswith("_") and not name.endswith(("__", "requires_grad_"))):
        written.append(args[0] if args else kwargs.get("tensor"))
    return tree_leaves(written)


def name_of(func: Any) -> str:
    """A function's name; "dtype" for reading that attribute, and "set data" for setting that."""
    name = getattr(func, "__name__", "")
    if name in ("__get__", "__set__"):
        return ("set " if name == "__set__" else "") + func.__self__.__name__
    return name
