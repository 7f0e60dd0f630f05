"""What the layers with an MPO weight have in common."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.cores import core_std, require_chain, trainable
from pympo.mpo.decompose import tt_svd
from pympo.mpo.layout import Chi, Layout, choose_layout
from pympo.nn.formats.base import GaugeFixedFormat, WeightFormat, under


class CompactLayer(nn.Module):
    """A linear layer or an embedding of ours. Its `weight` is computed from what it holds."""

    def holders(self) -> list[Tensor]:
        """The parameters that hold the weight."""
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """The weight, contracted. Gradients reach the holders."""
        raise NotImplementedError

    @property
    def weight(self) -> Tensor:
        """(out, in), or (rows, width) for an embedding, computed anew and differentiably."""
        return self.matrix()


class MPOModule(CompactLayer):
    """Holds the cores. A `state_dict` with the same modes loads whatever its bonds."""

    def __init__(
        self, layout: Layout, chi: Chi, device: torch.device | str | None, dtype: torch.dtype | None
    ) -> None:
        nn.Module.__init__(self)  # the other bases of a subclass would make weights of their own
        self.out_modes, self.in_modes = layout.out_modes, layout.in_modes
        self.cores = nn.ParameterList(
            nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
            for shape in layout.core_shapes(layout.clamp(chi))
        )

    @property
    def bonds(self) -> tuple[int, ...]:
        """The sizes of the L − 1 inner bonds."""
        return tuple(core.shape[0] for core in self.cores)[1:]

    def holders(self) -> list[Tensor]:
        return list(self.cores.parameters())

    def draw_cores(self, weight_std: float) -> None:
        """Fill the cores with normal values, so that the weight has this standard deviation."""
        for core in self.cores:
            if not core.is_meta:  # there the first draw would spend seconds on imports
                nn.init.normal_(core, std=core_std(weight_std, self.bonds))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take on the bonds of the incoming cores; torch copies them, or reports a mismatch."""
        if stored := under(f"{prefix}form.", state_dict):
            form = WeightFormat.restore(stored)
            if isinstance(form, GaugeFixedFormat):
                for name in stored:
                    del state_dict[f"{prefix}form.{name}"]
                state_dict |= {f"{prefix}cores.{k}": c.detach() for k, c in enumerate(form.cores())}
        incoming = [state_dict.get(f"{prefix}cores.{k}") for k in range(len(self.cores))]
        shapes = [core.shape for core in incoming if isinstance(core, Tensor)]
        if [shape[1:3] for shape in shapes] == [core.shape[1:3] for core in self.cores]:
            require_chain(shapes)
            for core, shape in zip(self.cores, shapes, strict=True):
                if core.shape != shape:
                    reshape_parameter(core, core.new_empty(shape))
        super()._load_from_state_dict(state_dict, prefix, *args)


def decomposed_parameters(
    weight: Tensor,
    chi: Chi | None,
    tol: float | None,
    out_modes: Sequence[int] | None,
    in_modes: Sequence[int] | None,
) -> nn.ParameterList:
    """The TT-SVD of a layer's weight, ready to train if the weight was."""
    if chi is None and tol is None:
        raise InputError("Give chi (the largest bond), tol (the relative error), or both.")
    layout = choose_layout(weight.shape[0], weight.shape[1], out_modes, in_modes)
    cores = trainable(tt_svd(weight, layout.out_modes, layout.in_modes, chi, tol), weight.dtype)
    return nn.ParameterList(nn.Parameter(core, weight.requires_grad) for core in cores)


def reshape_parameter(parameter: nn.Parameter, values: Tensor) -> None:
    """Give a parameter values of another shape. It stays the object that optimisers hold."""
    parameter.grad = None
    # Autograd remembers a leaf's shape while any old graph lives, and forgets it on a new dtype.
    parameter.data = parameter.new_empty(0, dtype=torch.complex64)
    parameter.data = values
