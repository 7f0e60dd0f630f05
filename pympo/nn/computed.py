"""A read-only tensor, for a computed value that code may mistake for a parameter."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from pympo.errors import PympoError

_OPERATORS = ("add", "sub", "mul", "truediv", "div", "floordiv", "mod", "pow")
_WRITES = {"__setitem__", "set data", *(f"__i{operator}__" for operator in _OPERATORS)}


class ComputedTensor(Tensor):
    """Raises `PympoError(message)` on a write or in an optimiser, whose effect would be lost.

    Its views are read-only too. Every other tensor that is made from it is plain.
    """

    message: str

    @classmethod
    def of(cls, values: Tensor, message: str) -> Tensor:
        tensor = values.as_subclass(cls)
        tensor.message = message
        return tensor

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if not all(kind in (cls, Tensor) for kind in types):
            return NotImplemented
        # An optimiser accepts a tensor if `is_leaf or retains_grad`. Without these two cases, it
        # would take one that was computed under no_grad, and never train the layer.
        if name == "is_leaf":
            return False
        if name == "retains_grad":
            raise PympoError(args[0].message)
        for tensor in _written_by(func, args, kwargs):
            if isinstance(tensor, cls):
                raise PympoError(tensor.message)
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs)
            is_plain = args and type(args[0]) is cls and type(result) is Tensor
            if is_plain and torch._C._is_alias_of(result, args[0]):  # type: ignore[attr-defined]
                return cls.of(result, args[0].message)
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


def _written_by(func: Any, args: Any, kwargs: Any) -> list[Any]:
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
