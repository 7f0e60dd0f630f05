"""The linear layer and the embedding that hold a `WeightFormat`. Tied layers hold the same one."""

from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import PympoError
from pympo.mpo.contraction import multiply
from pympo.mpo.cores import core_std, modes_of
from pympo.nn.formats import GaugeFixedFormat, LowRank, WeightFormat
from pympo.nn.linear import MPOLinear, wrong_width
from pympo.nn.module import CompactLayer


class FormLayer(CompactLayer):
    def __init__(self, form: WeightFormat) -> None:
        nn.Module.__init__(self)  # the other bases of a subclass would make weights of their own
        self.form = form

    def holders(self) -> list[Tensor]:
        return list(self.form.parameters())

    def matrix(self) -> Tensor:
        return self.form.matrix()


class FormLinear(FormLayer):
    """y = x Wᵀ + b like `nn.Linear`."""

    def __init__(self, form: WeightFormat, bias: nn.Parameter | None) -> None:
        super().__init__(form)
        self.out_features, self.in_features = form.shape
        self.bias: nn.Parameter | None
        self.register_parameter("bias", bias)

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 0 or input.shape[-1] != self.in_features:
            raise wrong_width(input, self.in_features)
        return self.form.multiply(input, self.bias)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}"
        )


class GaugedLinear(FormLinear, MPOLinear):
    """An `MPOLinear` with its gauge fixed. Its `cores` are computed from the form's parameters."""

    form: GaugeFixedFormat

    def __init__(self, form: GaugeFixedFormat, bias: nn.Parameter | None) -> None:
        super().__init__(form, bias)
        self.out_modes, self.in_modes = form.layout.out_modes, form.layout.in_modes
        self.path = "auto"

    @property
    def cores(self) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(self.form.cores())

    @property
    def bonds(self) -> tuple[int, ...]:
        return self.form.bonds

    def draw_cores(self, weight_std: float) -> None:
        std = core_std(weight_std, self.bonds)
        cores = [std * torch.randn_like(core) for core in self.cores]
        self.form.load_state_dict(self.form.from_cores(cores, self.form.shape).state_dict())

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 0 or input.shape[-1] != self.in_features:
            raise wrong_width(input, self.in_features)
        form = self.form
        if self._path == "auto" or (self._path == "direct" and isinstance(form, LowRank)):
            return form.multiply(input, self.bias)
        return multiply(form.cores(), input, self.bias, self.out_features, self._path)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cores":
            raise PympoError(
                "This layer's cores are computed; call pympo.free_gauge(model) to set them."
            )
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Plain cores load too: their gauge is fixed on the way."""
        names = [f"{prefix}cores.{site}" for site in range(len(self.out_modes))]
        cores = [state_dict[name] for name in names if name in state_dict]
        if len(cores) == len(names) and modes_of(cores) == (self.out_modes, self.in_modes):
            form = self.form.from_cores([state_dict.pop(name) for name in names], self.form.shape)
            state_dict |= form.state_dict(prefix=f"{prefix}form.")
        nn.Module._load_from_state_dict(self, state_dict, prefix, *args)

    _apply = nn.Module._apply  # it keeps no dense weight to drop


class FormEmbedding(FormLayer):
    """Ids (…) → rows (…, width). As in `nn.Embedding`, looking up `padding_idx` trains nothing."""

    def __init__(self, form: WeightFormat, padding_idx: int | None) -> None:
        super().__init__(form)
        self.num_embeddings, self.embedding_dim = form.shape
        self.padding_idx = padding_idx

    def forward(self, input: Tensor) -> Tensor:
        rows = self.form.rows(input)
        if self.padding_idx is None or not rows.requires_grad:
            return rows
        return rows.where((input != self.padding_idx)[..., None], rows.detach())

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, padding_idx={self.padding_idx}"
