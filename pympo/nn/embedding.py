"""The embedding around any weight format, and its constructor for plain cores."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.formats import MPO, WeightFormat
from pympo.nn.module import CompactLayer, MPOModule, decomposed_mpo, empty_mpo
from pympo.tensor.layout import Chi, choose_layout


class CompactEmbedding(CompactLayer):
    """Ids (…) → rows (…, width). As in `nn.Embedding`, looking up `padding_idx` trains nothing."""

    def __init__(self, form: WeightFormat, padding_idx: int | None) -> None:
        super().__init__(form)
        self.num_embeddings, self.embedding_dim = form.shape
        self.padding_idx = padding_idx

    def forward(self, input: Tensor) -> Tensor:
        return self._with_padding(self.form.rows(input), input)

    def to_embedding(self) -> nn.Embedding:
        """An independent `nn.Embedding` with the same rows."""
        table = self.matrix().detach().clone(memory_format=torch.contiguous_format)
        frozen = not any(parameter.requires_grad for parameter in self.parameters())
        embedding = nn.Embedding.from_pretrained(table, frozen, self.padding_idx)
        return embedding.train(self.training)

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, padding_idx={self.padding_idx}"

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
        self.draw_cores(weight_std=1.0)

    def matrix(self) -> Tensor:
        table = self.form.matrix()
        return self._with_padding(table, torch.arange(self.num_embeddings, device=table.device))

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
        return cls._around(form, embedding.padding_idx).train(embedding.training)

    @classmethod
    def _around(cls, form: MPO, padding_idx: int | None) -> Self:
        """A layer around these very parameters."""
        outs, ins = form.layout.out_modes, form.layout.in_modes
        layer = cls(*form.shape, 1, padding_idx, out_modes=outs, in_modes=ins, device="meta")
        layer.hold(form)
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
