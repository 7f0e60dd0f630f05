"""A tiny random PicoGPT with every kind of rounded weight that an MPO file can hold."""

from math import prod

import torch

from pympo.nn.formats import (
    Bands,
    Codebook,
    Dense,
    Factored,
    NetworkSlice,
    Quantised,
    RoundedMPO,
    WeightFormat,
)
from pympo.nn.formats.codebook import ENTRIES
from pympo.nn.formats.network_slice import Place, Stack
from pympo.nn.formats.rounded_mpo import RoundedTensors
from pympo.nn.weights import find_weights, replace
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT
from pympo.system.modes import seeded
from pympo.tensor.networks.description import Network
from pympo.tensor.networks.wiring import Wiring

_NETWORK = Network(
    {"left": "r1 c1 a b", "right": "r2 c2 a", "mix": "role a b", "gain": "block b"},
    rows="r1 r2",
    columns="c1 c2",
    stack="block role",
)


@torch.no_grad()
def rounded_example() -> PicoGPT:
    """In float32, and the same at every call."""
    with seeded(torch.device("cpu"), 0):
        model = PicoGPT(GPTConfig(9, 12, 2, 2, 16, 20), "abcdefghi")
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter) / 8)
        norm = model.final_norm.weight
        norm.copy_(norm.bfloat16())
        weights = {weight.name: weight for weight in find_weights(model)}
        return replace(model, {weights[name]: form for name, form in _forms().items()})


def _forms() -> dict[str, WeightFormat]:
    codes = torch.randint(ENTRIES, (4, 2), dtype=torch.uint8)
    centroids = torch.randint(-127, 128, (2, ENTRIES, 2), dtype=torch.int8)
    codebook = Codebook(codes, centroids, torch.randint(64, 256, (4,)).byte(), torch.rand(2))
    bands = [
        Factored([codebook, _rounded(4, 2, 2)], _rounded(6, 12, 8), torch.randn(12)),
        RoundedMPO(_tensors([(1, 2, 3, 2), (2, 3, 4, 1)], [4, 6]), (5, 12)),
    ]
    wiring = Wiring.of(_NETWORK, (2, 4, 11, 11), chi=2)
    stack = Stack(wiring, _tensors(wiring.shapes, [5, 3, 8, None]))
    cores = _tensors([(1, 2, 2, 3), (3, 4, 3, 2), (2, 3, 2, 1)], [7, 3, None])
    evens_first = [torch.arange(0, 9, 2), torch.arange(1, 9, 2)]
    return {
        "embedding": Bands(torch.randperm(9).split([4, 5]), bands),
        "blocks.0.attention.query": _rounded(12, 12, 3),
        "blocks.0.attention.key": _rounded(12, 12, 5),
        "blocks.0.attention.value": Factored([_rounded(12, 3, 4)], _rounded(3, 12, 4)),
        "blocks.0.mlp.up": RoundedMPO(cores, (20, 12)),
        "blocks.0.mlp.down": NetworkSlice(stack, Place(0, 0, 12, 20), torch.tensor(0.7)),
        "blocks.1.mlp.up": NetworkSlice(stack, Place(1, 0, 20, 12), torch.tensor(1.5)),
        "blocks.1.attention.key": Bands(None, [_rounded(5, 12, 6), _rounded(7, 12, 7)]),
        "head": Bands(evens_first, [_rounded(5, 12, 2), Dense(torch.randn(4, 12) / 4)]),
    }


def _rounded(rows: int, columns: int, bits: int) -> Quantised:
    return Quantised.from_matrix(torch.randn(rows, columns) / 3, bits, 8, row_scales=bits % 2 == 0)


def _tensors(shapes: list[tuple[int, ...]], precisions: list[int | None]) -> RoundedTensors:
    sides = [(shape[0], prod(shape[1:])) for shape in shapes]
    pairs = zip(sides, precisions, strict=True)
    parts = [_rounded(*side, bits) if bits else Dense(torch.randn(side)) for side, bits in pairs]
    return RoundedTensors(parts, shapes)
