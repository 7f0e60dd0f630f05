import copy
import os
import sys
from pathlib import Path

import pytest
import torch

from pympo import GPTConfig, PicoGPT
from pympo.julia.checkout import open_checkout

STAND_IN = Path(__file__).parent / "stand_in"
STAND_IN_FILES = {
    "0.1": {"model.jl": "flat.jl", "network.jl": "network.jl"}
    | dict.fromkeys(["config.jl", "tensor_ops.jl", "attention.jl", "generate.jl"]),
    "0.2": {
        "src/PicoGPT.jl": "package.jl",
        "src/network.jl": "network.jl",
        "scripts/common.jl": "checkpoints.jl",
    },
}


@pytest.fixture(scope="session", params=["0.1", "0.2", "PICOGPT_JL"])
def checkout(request, tmp_path_factory):
    """The stand-in laid out as each generation, and then the real PicoGPT.jl."""
    if request.param == "PICOGPT_JL":
        if "PICOGPT_JL" not in os.environ:
            pytest.skip("PICOGPT_JL names no checkout of PicoGPT.jl")
        return open_checkout(os.environ["PICOGPT_JL"])
    name = "a $(name) é" if sys.platform == "win32" else 'a "$(name)" é'
    # The same folder whenever pytest remakes this fixture, or Julia would compile it again.
    folder = tmp_path_factory.getbasetemp() / f"stand-in-{request.param}" / name
    for target, source in STAND_IN_FILES[request.param].items():
        (folder / target).parent.mkdir(parents=True, exist_ok=True)
        (folder / target).write_bytes((STAND_IN / source).read_bytes() if source else b"")
    found = open_checkout(folder)
    assert found.generation == request.param
    return found


@pytest.fixture
def model():
    """Tiny, with padded MPOs, an unsorted alphabet, and no weight at its initial value."""
    torch.manual_seed(0)
    model = PicoGPT(GPTConfig(5, 6, heads=2, layers=1, context=4, mlp_width=11), '𝄞"é\n$', chi=2)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.7)
    return model.double()


def transpose_a_weight(model):
    layer = model.blocks[0].attention.value.to_linear()
    layer.weight.data = layer.weight.data.T
    model.blocks[0].attention.value = layer


def drop_a_bias(model):
    model.blocks[0].attention.query.bias.data.zero_()


def swap_the_modes(model):
    """Site 1 becomes the least significant, as a plain reshape in Julia would have it."""
    cores = model.blocks[0].attention.output.cores
    swapped = [core.data.permute(3, 1, 2, 0) for core in cores][::-1]
    for core, data in zip(cores, swapped, strict=True):
        core.data = data


@pytest.fixture(params=[transpose_a_weight, drop_a_bias, swap_the_modes])
def spoil(request):
    """Makes a copy of an MPO model with one of the classic mistakes of a port."""

    def spoiled(model):
        model = copy.deepcopy(model)
        request.param(model)
        return model

    return spoiled
