"""The linear layer and the embedding around any weight format.

`MPOLinear` and `MPOEmbedding` are these layers with the attributes and the constructors of an MPO.
The arithmetic is the format's: for plain cores, see formats/mpo.py.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Self, get_args

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.errors import InputError, PympoError
from pympo.nn.computed import ComputedTensor
from pympo.nn.formats import GaugeFixedFormat, MPOFormat, PlainCores, WeightFormat
from pympo.nn.formats.decoding import under
from pympo.nn.plugins import watch_registrations
from pympo.tensor.cores import as_tensor, modes_of, trainable, whole
from pympo.tensor.decompose import tt_svd
from pympo.tensor.layout import Chi, Layout, Modes, choose_layout
from pympo.tensor.mpo import MPO, Array
from pympo.tensor.plan import Path, is_traced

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
        self.set_format(form)
        watch_registrations()

    def set_format(self, form: WeightFormat) -> None:
        """Take another format of the same shape."""
        self._modules.pop("form" if isinstance(form, PlainCores) else "cores", None)
        self._modules["cores" if isinstance(form, PlainCores) else "form"] = form

    @property
    def form(self) -> WeightFormat:
        modules: Any = self._modules
        return modules["form"] if "form" in modules else modules["cores"]

    def weight_parameters(self) -> list[Tensor]:
        """The parameters that hold the weight."""
        return list(self.form.parameters())

    def matrix(self) -> Tensor:
        """The weight, contracted. Gradients reach the format's parameters."""
        return self.form.matrix()

    @property
    def weight(self) -> Tensor:
        """(out, in), or (rows, width) for an embedding, computed anew and differentiably."""
        return self.matrix()

    @property
    def mpo(self) -> MPO:
        """The weight as a `pympo.MPO`, if its format has cores. Gradients reach the parameters."""
        if not isinstance(self.form, MPOFormat):
            raise AttributeError("mpo")  # for which nn.Module gives its usual message
        mpo = MPO(self.form.cores(), self.form.shape)
        # Of computed cores, some may be parameters, and training would change only those.
        return mpo if isinstance(self.form, PlainCores) else mpo.clone()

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
    initial_std: float | None = None
    """The scale at which `reset_parameters` draws the weight, if `to_mpo` has chosen one."""

    @property
    def cores(self) -> Any:
        """The `nn.ParameterList` of plain cores, or a read-only tuple of computed ones."""
        form = self.form
        if isinstance(form, PlainCores):
            return form
        if is_traced():
            return tuple(form.cores())
        return tuple(whole(ComputedTensor.of(c.clone(), _COMPUTED_CORES) for c in form.cores()))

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
        """Fill the cores with normal values, so that the weight has this standard deviation.

        For 0, only the last core is zero. If all were, none would get a gradient.
        """
        self.form.draw(weight_std or self.form.shape[1] ** -0.5)
        if not weight_std:
            nn.init.zeros_(self.cores[-1])

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cores":
            old = self.form
            if not isinstance(old, PlainCores):
                raise PympoError(_COMPUTED_CORES)
            if not (isinstance(value, PlainCores) and value.shape == old.shape):
                value = PlainCores(value, old.shape)
                value.path = old.path
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Plain cores and gauge-fixed ones load into each other."""
        form = self.form
        theirs = prefix + ("form." if isinstance(form, PlainCores) else "cores.")
        if stored := under(theirs, state_dict):
            given, converted = WeightFormat.restore(stored), {}
            if isinstance(form, PlainCores) and isinstance(given, MPOFormat):
                converted = PlainCores(given.cores()).state_dict(prefix=f"{prefix}cores.")
            elif isinstance(form, GaugeFixedFormat) and _has_modes(given, form.layout):
                fixed = form.from_cores(list(given.parameters()), form.shape)
                converted = fixed.state_dict(prefix=f"{prefix}form.")
            for name in stored if converted else ():
                del state_dict[theirs + name]
            state_dict |= converted
        super()._load_from_state_dict(state_dict, prefix, *args)


def _has_modes(form: WeightFormat, layout: Layout) -> bool:
    return isinstance(form, PlainCores) and modes_of(form) == (layout.out_modes, layout.in_modes)


def empty_mpo(
    layout: Layout, chi: Chi, device: torch.device | str | None, dtype: torch.dtype | None
) -> PlainCores:
    shapes = layout.core_shapes(layout.clamp(chi))
    cores = [nn.Parameter(torch.empty(shape, device=device, dtype=dtype)) for shape in shapes]
    return PlainCores(cores, (layout.out_features, layout.in_features))


def decomposed_mpo(
    weight: Tensor,
    chi: Chi | None,
    tol: float | None = None,
    out_modes: Sequence[int] | None = None,
    in_modes: Sequence[int] | None = None,
) -> PlainCores:
    """The TT-SVD of a layer's weight, ready to train if the weight was."""
    if chi is None and tol is None:
        raise InputError("Give chi (the largest bond), tol (the relative error), or both.")
    shape = weight.shape[0], weight.shape[1]
    layout = choose_layout(*shape, out_modes, in_modes)
    cores = trainable(tt_svd(weight, layout.out_modes, layout.in_modes, chi, tol), weight.dtype)
    return PlainCores(cores, shape).requires_grad_(weight.requires_grad)


def copied_mpo(cores: Iterable[Array] | MPO) -> PlainCores:
    mpo, layout = MPO(cores).detach(), torch.contiguous_format
    return PlainCores([nn.Parameter(c.clone(memory_format=layout)) for c in mpo.cores], mpo.shape)


class CompactLinear(CompactLayer):
    """y = x Wᵀ + b like `nn.Linear`, with W in any format."""

    def __init__(self, form: WeightFormat, bias: nn.Parameter | None) -> None:
        super().__init__(form)
        self.out_features, self.in_features = form.shape
        self.bias: nn.Parameter | None
        self.register_parameter("bias", bias)

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 0 or input.shape[-1] != self.in_features:
            raise InputError(
                f"The input has shape {tuple(input.shape)}; "
                f"this layer takes (..., {self.in_features})."
            )
        return self.form.multiply(input, self.bias)

    def to_linear(self) -> nn.Linear:
        """An independent `nn.Linear` that computes the same function."""
        linear = nn.Linear(self.in_features, self.out_features, bias=False, device="meta")
        weight = self.matrix().detach().clone(memory_format=torch.contiguous_format)
        linear.weight = nn.Parameter(weight, any(p.requires_grad for p in self.weight_parameters()))
        linear.register_parameter("bias", _copy(self.bias))
        return linear.train(self.training)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}"
        )


class MPOLinear(MPOModule, CompactLinear):
    """y = x Wᵀ + b like `nn.Linear`, from (…, in_features) to (…, out_features), with W an MPO.

    W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :]. A `state_dict` with the same
    modes loads whatever its bonds.

    Args:
        in_features, out_features: The sizes of each input and each output.
        chi: One size for all bonds, or one for each. It is cut to a bond's largest possible rank.
        bias: Whether the layer has b.
        out_modes, in_modes: The factors of the two sizes, one for each core. They default to the
            paper's for its four shapes, and to balanced ones otherwise.
        path: "direct" contracts x with the cores and never forms W, "dense" builds W, and "auto"
            takes the one that a cost model expects to be faster. They agree up to rounding.
        device, dtype: Those of the parameters.

    Attributes:
        cores: The L cores Aₖ, each of shape (left bond, out mode, in mode, right bond).
        bonds: The sizes of the L − 1 inner bonds.
        mpo: W as a `pympo.MPO`, for algebra. `from_cores` leads back.
        weight: W (out_features, in_features), computed differentiably on every read.
        path: As above. It can be changed.

    Example:
        >>> import pympo, torch
        >>> layer = pympo.MPOLinear(128, 512, chi=4)
        >>> layer(torch.randn(5, 128)).shape, layer.bonds
        (torch.Size([5, 512]), (4, 4))
        >>> sum(core.numel() for core in layer.cores)  # a dense weight has 65,536
        896
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        chi: Chi,
        bias: bool = True,
        *,
        out_modes: Sequence[int] | None = None,
        in_modes: Sequence[int] | None = None,
        path: Path = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        layout = choose_layout(out_features, in_features, out_modes, in_modes)
        b = nn.Parameter(torch.empty(out_features, device=device, dtype=dtype))
        super().__init__(empty_mpo(layout, chi, device, dtype), b if bias else None)
        self.path = path
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Match `nn.Linear`: Var W = 1 / (3 · in_features), b uniform within ±1/√in_features."""
        bound = self.in_features**-0.5
        self.draw_cores(bound / 3**0.5 if self.initial_std is None else self.initial_std)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    @property
    def path(self) -> Path:
        return self.form.path

    @path.setter
    def path(self, path: Path) -> None:
        if path not in get_args(Path):
            raise InputError(f'path is "auto", "direct" or "dense", not {path!r}.')
        self.form.path = path

    @classmethod
    def from_linear(
        cls,
        linear: nn.Linear,
        chi: Chi | None = None,
        tol: float | None = None,
        *,
        out_modes: Sequence[int] | None = None,
        in_modes: Sequence[int] | None = None,
    ) -> Self:
        """The TT-SVD of a layer, with the cores rescaled to equal size for further training."""
        form = decomposed_mpo(linear.weight, chi, tol, out_modes, in_modes)
        return cls._from_format(form, _copy(linear.bias)).train(linear.training)

    @classmethod
    def from_cores(cls, cores: Iterable[Array] | MPO, bias: Array | None = None) -> Self:
        """A layer that trains copies of an `MPO`'s cores, and of `bias` (out,) if there is one."""
        form = copied_mpo(cores)
        if bias is None:
            return cls._from_format(form, None)
        if not isinstance(bias, Array) or bias.shape != form.shape[:1]:
            raise InputError(f"bias is None or a vector of the {form.shape[0]} outputs.")
        b = as_tensor(bias).detach().to(form[0], copy=True)
        return cls._from_format(form, nn.Parameter(b))

    @classmethod
    def _from_format(cls, form: MPOFormat, bias: nn.Parameter | None) -> Self:
        """A layer that uses the format's own parameters, without copying them."""
        (rows, columns), layout = form.shape, form.layout
        layer = cls(
            columns, rows, 1, out_modes=layout.out_modes, in_modes=layout.in_modes, device="meta"
        )
        layer.set_format(form)
        layer.bias = bias
        return layer

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"out_modes={self.out_modes}, in_modes={self.in_modes}, bonds={self.bonds}, "
            f"bias={self.bias is not None}, path={self.path!r}"
        )


def joint_product(layers: Sequence[nn.Module], x: Tensor) -> Tensor:
    """The layers' outputs concatenated, (…, Σ out), as for a fused q, k, v projection.

    In training it is one matrix product, if each layer has a bias, no hooks, and a weight that is
    dense or cached.
    """
    weights: list[Any] = [_available_weight(layer, x) for layer in layers]
    if any(weight is None for weight in weights) or not torch.is_grad_enabled():
        return torch.cat([layer(x) for layer in layers], -1)
    biases: list[Any] = [layer.bias for layer in layers]
    return F.linear(x, torch.cat(weights), torch.cat(biases))


def is_hooked(module: nn.Module) -> bool:
    """Whether a call of this module would run hooks, or a `forward` that is not its class's."""
    everywhere = nn.modules.module
    return "forward" in vars(module) or bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
        or everywhere._global_backward_hooks
        or everywhere._global_backward_pre_hooks
    )


def _available_weight(layer: Any, x: Tensor) -> Tensor | None:
    is_plain = type(layer) in (nn.Linear, CompactLinear, MPOLinear) and not is_hooked(layer)
    if not is_plain or layer.bias is None:
        return None
    if isinstance(layer, nn.Linear):
        return layer.weight if layer.weight.requires_grad else None  # a frozen one may be quantised
    cache = getattr(layer.form, "cache", None)
    return cache.weight if cache is not None and cache.is_pinned_for(x) else None


def _copy(parameter: Tensor | None) -> nn.Parameter | None:
    if parameter is None:
        return None
    return nn.Parameter(parameter.detach().clone(), parameter.requires_grad)


class CompactEmbedding(CompactLayer):
    """Ids (…) → rows (…, width). As in `nn.Embedding`, looking up `padding_idx` trains nothing.

    If it has an `embed_scale`, as the tables of Gemma and BART do, that multiplies the rows.
    """

    def __init__(self, form: WeightFormat, padding_idx: int | None) -> None:
        super().__init__(form)
        self.num_embeddings, self.embedding_dim = form.shape
        self.padding_idx = padding_idx

    def forward(self, input: Tensor) -> Tensor:
        return self._scaled(self._with_padding(self.form.rows(input), input))

    def to_embedding(self) -> nn.Embedding:
        """An independent `nn.Embedding` with the same rows."""
        table = self._scaled(self.matrix()).detach().clone(memory_format=torch.contiguous_format)
        frozen = not any(parameter.requires_grad for parameter in self.parameters())
        embedding = nn.Embedding.from_pretrained(table, frozen, self.padding_idx)
        return embedding.train(self.training)

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, padding_idx={self.padding_idx}"

    def _scaled(self, rows: Tensor) -> Tensor:
        if (scale := getattr(self, "embed_scale", None)) is None:
            return rows
        return rows * (scale.to(rows.dtype) if isinstance(scale, Tensor) else scale)

    def _with_padding(self, rows: Tensor, ids: Tensor) -> Tensor:
        if self.padding_idx is None or not rows.requires_grad:
            return rows
        return rows.where((ids != self.padding_idx)[..., None], rows.detach())


class MPOEmbedding(MPOModule, CompactEmbedding):
    """Ids (…) → rows (…, embedding_dim) like `nn.Embedding`, without forming the table.

    An id is written in the digits (i₁ … i_L) of `out_modes`, and its row is the product of the
    slices A₁[:, i₁] ⋯ A_L[:, i_L].

    Args:
        num_embeddings, embedding_dim: The number of rows, and the size of each.
        chi: One size for all bonds, or one for each. It is cut to a bond's largest possible rank.
        padding_idx: The id whose row is always zero.
        out_modes, in_modes: The factors of the two sizes, one for each core.
        device, dtype: Those of the parameters.

    Attributes:
        cores: The L cores Aₖ, each of shape (left bond, out mode, in mode, right bond).
        bonds: The sizes of the L − 1 inner bonds.
        mpo: The table as a `pympo.MPO`, for algebra. `from_cores` leads back.
        weight: The whole table, computed differentiably on every read.

    Example:
        >>> import pympo, torch
        >>> table = pympo.MPOEmbedding(50_257, 768, chi=8)
        >>> table(torch.tensor([[3, 50_256]])).shape
        torch.Size([1, 2, 768])
    """

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        chi: Chi,
        padding_idx: int | None = None,
        *,
        out_modes: Sequence[int] | None = None,
        in_modes: Sequence[int] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        layout = choose_layout(num_embeddings, embedding_dim, out_modes, in_modes)
        if padding_idx is not None and not -num_embeddings <= padding_idx < num_embeddings:
            raise InputError(f"padding_idx must be one of the {num_embeddings} ids.")
        padding_idx = None if padding_idx is None else padding_idx % num_embeddings
        super().__init__(empty_mpo(layout, chi, device, dtype), padding_idx)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Match `nn.Embedding`: the table's entries have variance 1."""
        self.draw_cores(1.0 if self.initial_std is None else self.initial_std)

    def matrix(self) -> Tensor:
        table = self.form.matrix()
        return self._with_padding(table, torch.arange(self.num_embeddings, device=table.device))

    @property
    def mpo(self) -> MPO:
        """The table. Subtracting its padding row, if it has one, doubles the bonds."""
        table = super().mpo
        if self.padding_idx is None:
            return table
        digits = np.unravel_index(self.padding_idx, table.out_modes)
        row = [torch.zeros_like(core) for core in table.cores]
        for ours, core, digit in zip(row, table.cores, digits, strict=True):
            ours[:, digit] = core[:, digit]
        return table - MPO(row, table.shape)

    @classmethod
    def from_cores(cls, cores: Iterable[Array] | MPO) -> Self:
        """A table that trains copies of an `MPO`'s cores."""
        return cls._from_format(copied_mpo(cores), None)

    @classmethod
    def from_embedding(
        cls,
        embedding: nn.Embedding,
        chi: Chi | None = None,
        tol: float | None = None,
        *,
        out_modes: Sequence[int] | None = None,
        in_modes: Sequence[int] | None = None,
    ) -> Self:
        """The TT-SVD of an embedding's table."""
        if embedding.max_norm is not None:
            raise InputError("An MPO cannot renormalise single rows; set max_norm to None first.")
        form = decomposed_mpo(embedding.weight, chi, tol, out_modes, in_modes)
        return cls._from_format(form, embedding.padding_idx).train(embedding.training)

    @classmethod
    def _from_format(cls, form: MPOFormat, padding_idx: int | None) -> Self:
        """A layer that uses the format's own parameters, without copying them."""
        outs, ins = form.layout.out_modes, form.layout.in_modes
        layer = cls(*form.shape, 1, padding_idx, out_modes=outs, in_modes=ins, device="meta")
        layer.set_format(form)
        return layer

    def extra_repr(self) -> str:
        return (
            f"{self.num_embeddings}, {self.embedding_dim}, out_modes={self.out_modes}, "
            f"in_modes={self.in_modes}, bonds={self.bonds}, padding_idx={self.padding_idx}"
        )

    def _with_padding(self, rows: Tensor, ids: Tensor) -> Tensor:
        if self.padding_idx is None:
            return rows
        return rows.masked_fill((ids == self.padding_idx)[..., None], 0)
