"""The interface of a weight format, and the base classes of those with an MPO's cores."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.nn.formats.decoding import mpo_rows, under
from pympo.tensor.contraction import multiply, to_matrix
from pympo.tensor.cores import core_std
from pympo.tensor.layout import Layout
from pympo.tensor.plan import Path

FORMATS: dict[str, type["WeightFormat"]] = {}
"""Every format, by the name of the tensor that marks it."""


class Offloadable(nn.Module):
    """A module whose methods go through its `forward` once that is wrapped, as accelerate does.

    Offloading keeps a module's tensors elsewhere, and wraps `forward` to fetch them for each call.
    A layer calls its format's `multiply` or `rows`, which would otherwise bypass that wrapper.
    Until `forward` is wrapped, this costs nothing.
    """

    _METHODS = ("matrix", "multiply", "rows", "cores", "tensors")

    def forward(self, method: str, *args: Any, **kwargs: Any) -> Any:
        """Call the method. Its tensors are loaded now, so nested calls skip the wrapper."""
        wrappers = {name: vars(self).pop(name) for name in self._METHODS if name in vars(self)}
        try:
            return getattr(self, method)(*args, **kwargs)
        finally:
            vars(self).update(wrappers)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "forward":
            methods = (method for method in self._METHODS if hasattr(type(self), method))
            vars(self).update((method, partial(value, method)) for method in methods)


class Parameters(Offloadable, nn.ParameterList):
    """A list of parameters inside a format. Read it with `tensors`, so that it can be offloaded."""

    def tensors(self) -> list[Tensor]:
        return list(self)


class WeightFormat(Offloadable):
    """A matrix W, held compactly. The tensors of its `state_dict` describe it in full.

    A format is declared as `class Name(WeightFormat, mark="name")`, with a name in its
    `state_dict` that no other format has. Its constructor refuses tensors that do not fit together.
    """

    kind: ClassVar[str]
    shape: tuple[int, int]
    """(out, in), or (rows, width) for a table."""

    def __init_subclass__(cls, mark: str | None = None) -> None:
        super().__init_subclass__()
        if mark is not None:
            FORMATS[mark] = cls

    @property
    def parameter_count(self) -> int:
        """How many numbers hold W. A rounded number counts as one; its scale does not."""
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def nbytes(self) -> int:
        """The bytes of all its tensors, integers included."""
        return sum(tensor.nbytes for tensor in self.state_dict().values())

    def matrix(self) -> Tensor:
        """W, differentiably."""
        raise NotImplementedError

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        """x Wᵀ + bias, from (…, in) to (…, out)."""
        raise NotImplementedError

    def rows(self, ids: Tensor) -> Tensor:
        """W[ids], from (…) to (…, in), without forming W."""
        raise NotImplementedError

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """Build this format from the tensors of its `state_dict`, without copying them."""
        raise NotImplementedError

    @classmethod
    def approximations(cls, matrix: Tensor) -> Iterable[Self]:
        """Ways to hold a matrix, among which a budget or a size may choose; the same each time.

        A format that needs the calibration's statistics has a compression method instead.
        """
        return ()

    @staticmethod
    def restore(tensors: Mapping[str, Tensor]) -> "WeightFormat":
        """Build whichever format these tensors of a `state_dict` describe."""
        kind = next((kind for mark, kind in FORMATS.items() if mark in tensors), None)
        if kind is None:
            raise damaged(f"no kind of weight is made of {', '.join(sorted(tensors)) or 'nothing'}")
        try:
            return kind.from_tensors(tensors)
        except KeyError as error:
            raise damaged(f"a {kind.kind} weight lacks {error}") from error

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Check the incoming indices too, where torch would check only their shapes."""
        incoming = under(prefix, state_dict)
        if incoming.keys() == self.state_dict().keys():
            loaded = self.from_tensors(incoming)
            if loaded.extra_repr() != self.extra_repr():
                raise InputError(
                    f"{prefix.rstrip('.') or 'The form'} has {self.extra_repr()}, and the tensors "
                    f"have {loaded.extra_repr()}; use pympo.load_state_dict(model, state_dict)."
                )
        super()._load_from_state_dict(state_dict, prefix, *args)


class MPOFormat(WeightFormat):
    """A format that has the cores of an MPO. A linear layer with it is an `MPOLinear`."""

    layout: Layout
    bonds: tuple[int, ...]
    path: Path = "auto"

    def cores(self) -> list[Tensor]:
        """The plain cores, differentiably."""
        raise NotImplementedError

    def draw(self, weight_std: float) -> None:
        """Draw the cores from a normal distribution, so that W has this standard deviation."""
        raise PympoError("These cores cannot be drawn anew; call pympo.free_gauge(model) first.")

    def matrix(self) -> Tensor:
        return to_matrix(self.cores(), self.shape)

    def multiply(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        return multiply(self.cores(), x, bias, self.shape[0], self.path)

    def rows(self, ids: Tensor) -> Tensor:
        return mpo_rows(self.cores(), ids.flatten(), self.shape).view(*ids.shape, self.shape[1])


class GaugeFixedFormat(MPOFormat):
    """An MPO that does not store the χ² redundant numbers of each bond."""

    @classmethod
    def from_cores(cls, cores: Sequence[Tensor], shape: tuple[int, int]) -> Self:
        """The top left `shape` of an MPO, in its cores' dtype and on their device."""
        raise NotImplementedError

    def draw(self, weight_std: float) -> None:
        std = core_std(weight_std, self.bonds)
        cores = [std * torch.randn_like(core) for core in self.cores()]
        self.load_state_dict(self.from_cores(cores, self.shape).state_dict())


def parameter(name: str, values: Tensor, ndim: int = 2) -> nn.Parameter:
    if values.ndim != ndim or not values.is_floating_point():
        raise damaged(f"{name} is {values.dtype} of shape {tuple(values.shape)}")
    return nn.Parameter(values.detach().contiguous())


def damaged(problem: str) -> InputError:
    return InputError(f"The weights are damaged ({problem}); use an intact copy.")
