"""One MPO layer as pympo, `nn.Linear` and each setting of each peer compute it."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo import MPOLinear, PympoError
from pympo.tensor.plan import Path

OURS: tuple[Path, ...] = ("auto", "direct", "dense")
PEERS = ("tensorly-torch", "tntorch", "torchTT")


@dataclass
class Contestant:
    forward: Callable[[Tensor], Tensor]
    parameters: Sequence[Tensor]
    """The bias, then the cores or the weight."""
    prepare: Callable[[], None] = lambda: None
    """Sets the global options that the contestant needs, outside the timed call."""
    rebuilds: bool = False
    """Whether it uses a dense weight. A peer that does not holds χ times its input at once."""

    def run(self, x: Tensor, dy: Tensor | None) -> list[Tensor]:
        """[y], and with `dy` the gradients of the input and the parameters after it."""
        y = self.forward(x)
        return [y] if dy is None else [y, *torch.autograd.grad(y, [x, *self.parameters], dy)]


def ours(layer: MPOLinear) -> dict[str, Contestant]:
    """The layer on each path, and its `nn.Linear`."""
    linear = layer.to_linear()
    contestants = {"nn.Linear": Contestant(linear, [linear.bias, linear.weight], rebuilds=True)}
    for path in OURS:
        copy = deepcopy(layer)
        copy.path = path
        contestants[path] = Contestant(copy, list(copy.parameters()), rebuilds=path == "dense")
    return contestants


def peer_versions() -> dict[str, str]:
    try:
        return {name: version(name) for name in PEERS}
    except PackageNotFoundError as error:
        raise PympoError(
            f"The peer {error.name} is not installed; docs/performance.md has the commands."
        ) from error


def peers(layer: MPOLinear) -> dict[str, Contestant]:
    """Every setting of every peer, with copies of the layer's cores and bias."""
    return _tensorly(layer) | _tntorch(layer) | _torchtt(layer)


def require_same(name: str, results: list[Tensor], expected: list[Tensor]) -> None:
    """Refuse a contestant whose `digest` is not the expected one, up to float32 rounding."""
    for result, reference in zip(results, expected, strict=False):
        if result.shape != reference.shape or not result.dist(reference) <= 1e-3 * reference.norm():
            raise PympoError(f"{name} does not compute the same result as the other contestants.")


def digest(results: list[Tensor], dense: bool = False) -> list[Tensor]:
    """What can be compared of `Contestant.run`'s results, whatever the order of a core's axes.

    That is rows spread over y and dx, the bias's gradient, and the sorted gradient of each core.
    """
    rows = [tensor.detach()[:: len(tensor) // 64 | 1].clone() for tensor in results[:2]]
    cores = [] if dense else [grad.flatten().sort().values for grad in results[3:]]
    return rows + [grad.flatten() for grad in results[2:3]] + cores


def _tensorly(layer: MPOLinear) -> dict[str, Contestant]:
    from tensorly import plugins
    from tltorch import FactorizedLinear
    from tltorch.factorized_tensors import BlockTT

    def use(einsum: str) -> None:
        torch.backends.opt_einsum.enabled = einsum != "left to right"
        if einsum == "cached order":
            plugins.use_opt_einsum()
        else:
            plugins.use_default_einsum()

    def contestant(implementation: str, einsum: str) -> Contestant:
        bias, *cores = _parameters(layer)
        weight = BlockTT(cores, (layer.out_modes, layer.in_modes), (1, *layer.bonds, 1))
        module = FactorizedLinear(
            layer.in_modes, layer.out_modes, factorization=weight, implementation=implementation
        )
        module.bias = bias
        parameters = [bias, *module.weight.factors]
        return Contestant(module, parameters, partial(use, einsum), implementation != "factorized")

    return {
        f"tensorly-torch {implementation}, {einsum}": contestant(implementation, einsum)
        for implementation, einsum in (
            ("factorized", "left to right"),
            ("factorized", "searched order"),
            ("factorized", "cached order"),
            ("reconstructed", "left to right"),
        )
    }


def _tntorch(layer: MPOLinear) -> dict[str, Contestant]:
    from tntorch import TTMatrix, tt_multiply

    bias, *cores = _parameters(layer)
    cores = [nn.Parameter(core.detach().transpose(1, 2).contiguous()) for core in cores]
    matrix = TTMatrix(cores, list(layer.bonds), list(layer.in_modes), list(layer.out_modes))
    return {
        "tntorch tt_multiply": Contestant(lambda x: tt_multiply(matrix, x) + bias, [bias, *cores]),
        "tntorch rebuilt": Contestant(
            lambda x: torch.addmm(bias, x, matrix.torch()), [bias, *cores], rebuilds=True
        ),
    }


def _torchtt(layer: MPOLinear) -> dict[str, Contestant]:
    from torchtt import TT
    from torchtt.nn import LinearLayerTT

    bias, *cores = _parameters(layer)
    module = LinearLayerTT(list(layer.in_modes), list(layer.out_modes), [1, *layer.bonds, 1])
    module.cores = nn.ParameterList(cores)
    module.bias = nn.Parameter(bias.detach().view(layer.out_modes))
    matrix, shape = TT(cores), (layer.out_features, layer.in_features)
    in_modes = layer.in_modes
    return {
        "torchTT LinearLayerTT": Contestant(
            lambda x: module(x.view(-1, *in_modes)).flatten(1),
            [module.bias, *cores],
        ),
        "torchTT rebuilt": Contestant(
            lambda x: F.linear(x, matrix.full().reshape(shape), bias), [bias, *cores], rebuilds=True
        ),
    }


def _parameters(layer: MPOLinear) -> list[nn.Parameter]:
    return deepcopy(list(layer.parameters()))
