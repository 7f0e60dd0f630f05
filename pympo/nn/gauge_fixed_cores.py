"""The `cores` of a gauge-fixed layer, which an optimiser can train although they are computed.

Such a core holds the entries of one parameter, and rows of the identity between them. Its `grad` is
that parameter's, with zeros in those rows, and what is written to it goes to the parameter. So
`SGD(layer.cores)` takes the very steps of `SGD(layer.form.parameters())`.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from pympo.errors import PympoError
from pympo.nn.computed import ComputedTensor, name_of, written_by
from pympo.nn.formats import GaugeFixedFormat
from pympo.tensor.plan import is_traced


def trainable_cores(form: GaugeFixedFormat) -> list[Tensor]:
    """`form.cores()`, tied to the format's parameters wherever those are ordinary ones."""
    if is_traced() or any(type(p) is not nn.Parameter or p.is_meta for p in form.parameters()):
        return form.cores()
    cores = []
    for site in range(form.layout.sites):
        source = _Source(form, site, _values(form, site))
        core = _Core.of(_Gathered.apply(source, source.parameter), source)
        core.is_whole = True  # type: ignore[attr-defined]
        cores.append(core)
    return cores


@dataclass(eq=False)
class _Source:
    """The memory of one core or of its gradient, which all the views of it share."""

    form: GaugeFixedFormat
    site: int
    values: Tensor
    is_grad: bool = False

    @property
    def parameter(self) -> Tensor:
        return self.form.core_parameter(self.site)

    @property
    def places(self) -> Tensor:
        """For each entry of the parameter, its place in the flattened core."""
        numbers = torch.arange(self.values.numel(), device=self.values.device)
        return self.form.free_entries(self.site, numbers.view(self.values.shape))

    def gradient(self) -> Tensor | None:
        if (grad := self.parameter.grad) is None:
            return None
        values = torch.zeros_like(self.values).put_(self.places, grad.detach())
        return _Core.of(values, _Source(self.form, self.site, values, is_grad=True))

    def fetch(self) -> None:
        """Catch up with whatever else has changed the parameter."""
        if not self.is_grad:
            self.values.data.copy_(_values(self.form, self.site))

    @torch.no_grad()
    def store(self) -> None:
        """Weight decay also scales the identity. That factor moves to the core that has none."""
        entries = self.values.take(self.places)
        if self.is_grad:
            self.parameter.grad = entries
            return
        zeros = torch.zeros_like(entries)
        identity = _values(self.form, self.site).put_(self.places, zeros)
        if identity.any():
            factor = self.values.take(identity.argmax())
            if not (factor and torch.equal(self.values.put(self.places, zeros), factor * identity)):
                raise PympoError(
                    "This core has rows of the identity, which cannot change; call "
                    "pympo.free_gauge(model) first to give the layer plain cores."
                )
            entries /= factor
            self.form.core_parameter(self.form.free_site).mul_(factor)
        self.parameter.copy_(entries)


class _Gathered(torch.autograd.Function):
    """Saves no tensor, so that a core that is kept can be differentiated in every step."""

    @staticmethod
    def forward(ctx: Any, source: _Source, parameter: Tensor) -> Tensor:
        ctx.source = source
        return source.values.data

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad.take(ctx.source.places)


class _Core(ComputedTensor):
    is_whole = False
    """Whether this is the core itself, and not a view of it or its gradient."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if not all(kind in (cls, Tensor) for kind in types):
            return NotImplemented
        if name == "retain_grad":  # the caller wants autograd's own, identity rows included
            args[0].is_whole = False
        elif args and isinstance(core := args[0], cls) and core.is_whole:
            source = core.source
            match name:
                case "retains_grad":  # optimisers take leaves, and tensors that say this
                    return True
                case "grad":
                    return source.gradient()
                case "set grad":
                    grad = None if args[1] is None else args[1].take(source.places)
                    return func(source.parameter, grad)
                case "requires_grad_" | "set requires_grad":
                    func(source.parameter, *args[1:], **kwargs)
                    return core
        for source in _sources(tree_leaves((args, kwargs))):
            source.fetch()
        if name == "set data":
            args[0].data.copy_(args[1].detach())
            return None
        result = cls.call(func, args, kwargs)
        written = _sources(written_by(func, args, kwargs))
        for source in sorted(written, key=lambda each: each.site != each.form.free_site):
            source.store()
        return result


def _sources(tensors: list[Any]) -> set[_Source]:
    return {tensor.source for tensor in tensors if isinstance(tensor, _Core)}


@torch.no_grad()
def _values(form: GaugeFixedFormat, site: int) -> Tensor:
    return form.cores()[site].clone(memory_format=torch.contiguous_format)
