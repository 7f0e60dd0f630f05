"""A matrix as the tensor (out₁, in₁, …, out_L, in_L), whose unfoldings cut it at the bonds."""

from math import prod

import torch.nn.functional as F
from torch import Tensor

from pympo.tensor.layout import Layout


def interleave(W: Tensor, layout: Layout) -> Tensor:
    """(out, in) → (out₁, in₁, …, out_L, in_L), padded with zeros."""
    rows, columns = prod(layout.out_modes), prod(layout.in_modes)
    if W.shape != (rows, columns):
        W = F.pad(W, (0, columns - W.shape[1], 0, rows - W.shape[0]))
    order = [axis for site in range(layout.sites) for axis in (site, layout.sites + site)]
    return W.reshape(*layout.out_modes, *layout.in_modes).permute(order)


def unfoldings(W: Tensor, layout: Layout) -> list[Tensor]:
    """For each bond, the matrix of the sites before it against those after it. All are views."""
    tensor = interleave(W, layout).contiguous()
    return [tensor.view(prod(tensor.shape[: 2 * site]), -1) for site in range(1, layout.sites)]


def deinterleave(tensor: Tensor, layout: Layout) -> Tensor:
    """The inverse of `interleave`, for its result in any reshaping."""
    modes = [mode for site in zip(layout.out_modes, layout.in_modes, strict=True) for mode in site]
    axes = range(len(modes))
    padded = tensor.reshape(modes).permute(*axes[::2], *axes[1::2])
    return padded.reshape(prod(layout.out_modes), -1)[: layout.out_features, : layout.in_features]
