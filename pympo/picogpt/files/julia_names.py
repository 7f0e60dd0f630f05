"""The one table of PicoGPT.jl's names, and its flat parameter vector θ."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from torch import Tensor

from pympo.nn.discovery import linear_layers, matrix_of
from pympo.nn.layers import MPOModule
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT

# Our name, generation 0.1's, 0.2's, and the shape in Julia; in the order of θ.
_EMBEDDING = ("embedding.weight", "E_tok", "E", "DV")
_BLOCK = [
    ("attention_norm.weight", "ln1_gamma", "γ1", "D"),
    ("attention_norm.bias", "ln1_beta", "β1", "D"),
    ("attention.query.weight", "attn.Wq", "Wq", "DD"),
    ("attention.query.bias", "attn.bq", "bq", "D"),
    ("attention.key.weight", "attn.Wk", "Wk", "DD"),
    ("attention.key.bias", "attn.bk", "bk", "D"),
    ("attention.value.weight", "attn.Wv", "Wv", "DD"),
    ("attention.value.bias", "attn.bv", "bv", "D"),
    ("attention.output.weight", "attn.Wo", "Wo", "DD"),
    ("attention.output.bias", "attn.bo", "bo", "D"),
    ("mlp_norm.weight", "ln2_gamma", "γ2", "D"),
    ("mlp_norm.bias", "ln2_beta", "β2", "D"),
    ("mlp.up.weight", "W1", "W1", "FD"),
    ("mlp.up.bias", "b1", "b1", "F"),
    ("mlp.down.weight", "W2", "W2", "DF"),
    ("mlp.down.bias", "b2", "b2", "D"),
]
_READOUT = [
    ("final_norm.weight", "ln_f_gamma", "γf", "D"),
    ("final_norm.bias", "ln_f_beta", "βf", "D"),
    ("head.weight", "W_out", "Wout", "VD"),
    ("head.bias", "b_out", "bout", "V"),
]


@dataclass(frozen=True)
class Weight:
    name: str
    """In the `state_dict` of a dense PicoGPT."""
    julia_names: dict[str, str]
    """By generation."""
    julia_shape: tuple[int, ...]

    @property
    def is_transposed(self) -> bool:
        """Only the embedding is: a token is a row here and a column there."""
        return self.name == _EMBEDDING[0]

    def to_julia(self, tensor: Tensor) -> np.ndarray:
        array = to_numpy(tensor)
        return array.T if self.is_transposed else array

    def from_julia(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy((array.T if self.is_transposed else array).copy())


def weight_table(config: GPTConfig) -> list[Weight]:
    """Every weight of a model, in the order of θ."""
    sizes = {"V": config.vocab_size, "D": config.width, "F": config.mlp_width}
    blocks = [
        (f"blocks.{k}.{ours}", f"blocks[{k + 1}].{old}", f"blocks[{k + 1}].{new}", axes)
        for k in range(config.layers)
        for ours, old, new, axes in _BLOCK
    ]
    return [
        Weight(ours, {"0.1": old, "0.2": new}, tuple(sizes[axis] for axis in axes))
        for ours, old, new, axes in [_EMBEDDING, *blocks, *_READOUT]
    ]


def dense_weights(model: PicoGPT, without: Container[str] = ()) -> dict[str, Tensor]:
    """The `state_dict` of the same function with every weight made a matrix."""
    layers = {"embedding": model.embedding, **linear_layers(model)}
    holders = {f"{name}.weight": layer for name, layer in layers.items()}
    names = (weight.name for weight in weight_table(model.config) if weight.name not in without)
    state = model.state_dict()
    return {n: matrix_of(holders[n]).detach() if n in holders else state[n] for n in names}


def plain_cores(model: PicoGPT) -> dict[str, list[Tensor]]:
    """Of each MPO, by its dense weight's name. A fixed gauge's identities are written out."""
    layers = ((name, m) for name, m in model.named_modules() if isinstance(m, MPOModule))
    return {f"{name}.weight": [core.detach() for core in layer.cores] for name, layer in layers}


def core_name(weight_name: str, site: int) -> str:
    return f"{weight_name.removesuffix('.weight')}.cores.{site}"


def to_theta(config: GPTConfig, tensors: Mapping[str, Tensor]) -> np.ndarray:
    """Dense weights, each column-major, end to end."""
    return np.concatenate([w.to_julia(tensors[w.name]).ravel("F") for w in weight_table(config)])


def from_theta(config: GPTConfig, theta: np.ndarray) -> dict[str, Tensor]:
    table = weight_table(config)
    pieces = np.split(theta, np.cumsum([prod(weight.julia_shape) for weight in table[:-1]]))
    return {
        weight.name: weight.from_julia(piece.reshape(weight.julia_shape, order="F"))
        for weight, piece in zip(table, pieces, strict=True)
    }


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Half precision is widened to float32, which loses nothing."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)
