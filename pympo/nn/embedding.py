"""An embedding whose table is an MPO."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.mpo.contraction import look_up, to_matrix
from pympo.mpo.cores import modes_of
from pympo.mpo.layout import Chi, choose_layout
from pympo.nn.module import MPOModule, decomposed_parameters


class MPOEmbedding(MPOModule):
    """Ids (…) → rows (…, embedding_dim) like `nn.Embedding`, without forming the table.

    An id is written in the digits (i₁ … i_L) of `out_modes`, and its row is the product of the
    slices A₁[:, i₁] ⋯ A_L[:, i_L]. The row of `padding_idx` is always zero.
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
        super().__init__(layout, chi, device, dtype)
        if padding_idx is not None and not -num_embeddings <= padding_idx < num_embeddings:
            raise InputError(f"padding_idx must be one of the {num_embeddings} ids.")
        self.num_embeddings, self.embedding_dim = num_embeddings, embedding_dim
        self.padding_idx = None if padding_idx is None else padding_idx % num_embeddings
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Match `nn.Embedding`: the table's entries have variance 1."""
        self.draw_cores(weight_std=1.0)

    def matrix(self) -> Tensor:
        table = to_matrix(self.cores, (self.num_embeddings, self.embedding_dim))
        return self._zero_padding(table, torch.arange(self.num_embeddings, device=table.device))

    def forward(self, input: Tensor) -> Tensor:
        ids = input.flatten()
        rows = look_up(list(self.cores), ids, (self.num_embeddings, self.embedding_dim))
        return self._zero_padding(rows, ids).view(*input.shape, self.embedding_dim)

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
        cores = decomposed_parameters(embedding.weight, chi, tol, out_modes, in_modes)
        return cls._like(embedding, cores)

    @classmethod
    def _like(cls, embedding: Any, cores: nn.ParameterList) -> Self:
        """A layer of the same shape around these very parameters."""
        out_modes, in_modes = modes_of(cores)
        sizes = embedding.num_embeddings, embedding.embedding_dim
        layer = cls(
            *sizes, 1, embedding.padding_idx, out_modes=out_modes, in_modes=in_modes, device="meta"
        )
        layer.cores = cores
        return layer.train(embedding.training)

    def to_embedding(self) -> nn.Embedding:
        """An independent `nn.Embedding` with the same rows."""
        table = self.matrix().detach().clone(memory_format=torch.contiguous_format)
        frozen = not any(core.requires_grad for core in self.cores)
        embedding = nn.Embedding.from_pretrained(table, frozen, self.padding_idx)
        return embedding.train(self.training)

    def extra_repr(self) -> str:
        return (
            f"{self.num_embeddings}, {self.embedding_dim}, out_modes={self.out_modes}, "
            f"in_modes={self.in_modes}, bonds={self.bonds}, padding_idx={self.padding_idx}"
        )

    def _zero_padding(self, rows: Tensor, ids: Tensor) -> Tensor:
        if self.padding_idx is None:
            return rows
        return rows.masked_fill((ids == self.padding_idx)[:, None], 0)
