"""What every kind of compact matrix can do."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.layout import Layout

_KINDS: dict[str, type["WeightFormat"]] = {}


class WeightFormat(nn.Module):
    """A matrix W, held compactly. The tensors of its `state_dict` describe it in full.

    A kind is declared as `class Kind(WeightFormat, mark="name")`, with a name in its
    `state_dict` that no other kind has. Its constructor refuses tensors that do not fit together.
    """

    kind: ClassVar[str]
    shape: tuple[int, int]
    """(out, in), or (rows, width) for a table."""

    def __init_subclass__(cls, mark: str | None = None) -> None:
        super().__init_subclass__()
        if mark is not None:
            _KINDS[mark] = cls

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
        """The form of this kind around the tensors of its `state_dict`."""
        raise NotImplementedError

    @staticmethod
    def restore(tensors: Mapping[str, Tensor]) -> "WeightFormat":
        """The form of any kind around the tensors of its `state_dict`."""
        kind = next((kind for mark, kind in _KINDS.items() if mark in tensors), None)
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


class GaugeFixedFormat(WeightFormat):
    """An MPO that does not store the χ² redundant numbers of each bond."""

    layout: Layout
    bonds: tuple[int, ...]

    @classmethod
    def from_cores(cls, cores: Sequence[Tensor], shape: tuple[int, int]) -> Self:
        """The top left `shape` of an MPO, in its cores' dtype and on their device."""
        raise NotImplementedError

    def cores(self) -> list[Tensor]:
        """The plain cores, identities included, differentiably."""
        raise NotImplementedError


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names begin with the prefix, by the rest of their names."""
    return {name[len(prefix) :]: t for name, t in tensors.items() if name.startswith(prefix)}


def parameter(name: str, values: Tensor, ndim: int = 2) -> nn.Parameter:
    if values.ndim != ndim or not values.is_floating_point():
        raise damaged(f"{name} is {values.dtype} of shape {tuple(values.shape)}")
    return nn.Parameter(values.detach().contiguous())


def damaged(problem: str) -> InputError:
    return InputError(f"The weights are damaged ({problem}); use an intact copy.")
