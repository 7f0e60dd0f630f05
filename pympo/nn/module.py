"""What the linear layer and the embedding have in common."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.nn.computed import ComputedTensor
from pympo.nn.formats import MPO, GaugeFixedFormat, MPOFormat, WeightFormat
from pympo.nn.formats.decoding import under
from pympo.nn.plugins import watch_registrations
from pympo.tensor.cores import modes_of, trainable
from pympo.tensor.decompose import tt_svd
from pympo.tensor.layout import Chi, Layout, Modes, choose_layout
from pympo.tensor.plan import is_traced

_COMPUTED_CORES = (
    "This layer's cores are computed, so they cannot be optimised or changed. Train "
    "layer.parameters(), or call pympo.free_gauge(model) to give the layer plain cores."
)


class CompactLayer(nn.Module):
    """A layer whose weight is a `WeightFormat`. Tied layers hold the same one.

    In a `state_dict`, plain cores are under `cores.` and every other format is under `form.`.
    """

    def __init__(self, form: WeightFormat) -> None:
        nn.Module.__init__(self)  # the other bases of a subclass would make weights of their own
        self.hold(form)
        watch_registrations()

    def hold(self, form: WeightFormat) -> None:
        """Take another format of the same shape."""
        self._modules.pop("form" if isinstance(form, MPO) else "cores", None)
        self._modules["cores" if isinstance(form, MPO) else "form"] = form

    @property
    def form(self) -> WeightFormat:
        modules: Any = self._modules
        return modules["form"] if "form" in modules else modules["cores"]

    def holders(self) -> list[Tensor]:
        """The parameters that hold the weight."""
        return list(self.form.parameters())

    def matrix(self) -> Tensor:
        """The weight, contracted. Gradients reach the format's parameters."""
        return self.form.matrix()

    @property
    def weight(self) -> Tensor:
        """(out, in), or (rows, width) for an embedding, computed anew and differentiably."""
        return self.matrix()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if is_placeholder(state_dict.get(f"{prefix}weight")):
            del state_dict[f"{prefix}weight"]
        super()._load_from_state_dict(state_dict, prefix, *args)


def is_placeholder(weight: object) -> bool:
    """Whether it is the empty `weight` that a file has beside a format, to stop dense loaders."""
    return isinstance(weight, Tensor) and weight.shape == (0,)


class MPOModule(CompactLayer):
    """The attributes of a layer whose format has cores."""

    form: MPOFormat

    @property
    def cores(self) -> Any:
        """The `nn.ParameterList` of plain cores, or a read-only tuple of computed ones."""
        form = self.form
        if isinstance(form, MPO):
            return form
        if is_traced():
            return tuple(form.cores())
        return tuple(ComputedTensor.of(core.clone(), _COMPUTED_CORES) for core in form.cores())

    @property
    def bonds(self) -> tuple[int, ...]:
        """The sizes of the L − 1 inner bonds."""
        return self.form.bonds

    @property
    def out_modes(self) -> Modes:
        return self.form.layout.out_modes

    @property
    def in_modes(self) -> Modes:
        return self.form.layout.in_modes

    def draw_cores(self, weight_std: float) -> None:
        """Fill the cores with normal values, so that the weight has this standard deviation."""
        self.form.draw(weight_std)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cores":
            old = self.form
            if not isinstance(old, MPO):
                raise PympoError(_COMPUTED_CORES)
            if not (isinstance(value, MPO) and value.shape == old.shape):
                value = MPO(value, old.shape)
                value.path = old.path
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Plain cores and gauge-fixed ones load into each other."""
        form = self.form
        theirs = prefix + ("form." if isinstance(form, MPO) else "cores.")
        if stored := under(theirs, state_dict):
            given, converted = WeightFormat.restore(stored), {}
            if isinstance(form, MPO) and isinstance(given, MPOFormat):
                converted = MPO(given.cores()).state_dict(prefix=f"{prefix}cores.")
            elif isinstance(form, GaugeFixedFormat) and _has_modes(given, form.layout):
                fixed = form.from_cores(list(given.parameters()), form.shape)
                converted = fixed.state_dict(prefix=f"{prefix}form.")
            for name in stored if converted else ():
                del state_dict[theirs + name]
            state_dict |= converted
        super()._load_from_state_dict(state_dict, prefix, *args)


def _has_modes(form: WeightFormat, layout: Layout) -> bool:
    return isinstance(form, MPO) and modes_of(form) == (layout.out_modes, layout.in_modes)


def empty_mpo(
    layout: Layout, chi: Chi, device: torch.device | str | None, dtype: torch.dtype | None
) -> MPO:
    shapes = layout.core_shapes(layout.clamp(chi))
    cores = [nn.Parameter(torch.empty(shape, device=device, dtype=dtype)) for shape in shapes]
    return MPO(cores, (layout.out_features, layout.in_features))


def decomposed_mpo(
    weight: Tensor,
    chi: Chi | None,
    tol: float | None = None,
    out_modes: Sequence[int] | None = None,
    in_modes: Sequence[int] | None = None,
) -> MPO:
    """The TT-SVD of a layer's weight, ready to train if the weight was."""
    if chi is None and tol is None:
        raise InputError("Give chi (the largest bond), tol (the relative error), or both.")
    shape = weight.shape[0], weight.shape[1]
    layout = choose_layout(*shape, out_modes, in_modes)
    cores = trainable(tt_svd(weight, layout.out_modes, layout.in_modes, chi, tol), weight.dtype)
    return MPO(cores, shape).requires_grad_(weight.requires_grad)
