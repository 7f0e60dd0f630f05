"""Initialising a new PicoGPT, as the paper does or with a bias towards local attention."""

import torch
from torch import nn

from pympo.data.alphabet import Alphabet
from pympo.nn.conversion import decompress
from pympo.nn.discovery import linear_layers
from pympo.nn.layers import MPOLinear
from pympo.nn.networked import to_network
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.placement import Placement
from pympo.system.modes import seeded
from pympo.tensor.networks.description import Network
from pympo.training.recipes import Recipe


def fresh_model(
    config: GPTConfig,
    alphabet: Alphabet,
    chi: int | None,
    recipe: Recipe,
    seed: int,
    placement: Placement = Placement(),  # noqa: B008 (it is immutable)
    network: Network | None = None,
) -> PicoGPT:
    with seeded(torch.device("cpu"), seed):
        if network is not None:
            return _with_network(PicoGPT(config, alphabet), network, chi, recipe)
        model = PicoGPT(config, alphabet, chi if placement == Placement() else None)
        if chi is not None and placement != Placement():
            _place(model, chi, placement)
        if recipe.initialisation == "paper":
            _init_like_the_paper(model, chi)
        else:
            _attend_nearby(model, chi, placement.low_rank)
    return model


def _with_network(model: PicoGPT, network: Network, chi: int | None, recipe: Recipe) -> PicoGPT:
    """Draw a network, add `_attend_nearby`'s bias to its weights, and refit it to the sum."""
    if recipe.initialisation == "paper":
        _init_like_the_paper(model, None)
        return to_network(model, network, chi, fit=False)
    model = decompress(to_network(model, network, chi, fit=False))
    _attend_nearby(model, None, low_rank=False)
    return to_network(model, network, chi)


def _place(model: PicoGPT, chi: int, placement: Placement) -> None:
    for weight, layout in placement.layouts(model).items():
        model.set_submodule(weight.name, MPOLinear(chi=chi, **vars(layout)))
    model.reset_parameters()


@torch.no_grad()
def _attend_nearby(model: PicoGPT, chi: int | None, low_rank: bool) -> None:
    """Start every head with a bias towards the last few characters.

    From random weights, finding them in the positional code takes hundreds of steps. So the
    embedding leaves the code's fastest channels free, and each head's queries and keys also read
    those, which adds Σᵢ cos(ωᵢ · distance) to its scores. Short windows early in a run are no
    substitute: with absolute positions, what they teach carries over too slowly.
    """
    config = model.config
    head_width = config.width // config.heads
    channels = min(head_width, config.width // 4)
    if low_rank and chi is not None:
        channels = min(channels, chi)  # or queries and keys would each keep different ones
    model.embedding.weight[:, :channels] = 0
    reader = torch.eye(head_width, config.width).repeat(config.heads, 1)
    reader[:, channels:] = 0
    for name, layer in linear_layers(model).items():
        if name.endswith(("query", "key")):
            dense = layer.to_linear() if isinstance(layer, MPOLinear) else layer
            assert isinstance(dense, nn.Linear)
            dense.weight.mul_(0.5).add_(reader, alpha=1.5)
            if isinstance(layer, MPOLinear):
                refitted = MPOLinear.from_linear(
                    dense, chi, out_modes=layer.out_modes, in_modes=layer.in_modes
                )
                model.set_submodule(name, refitted)


def _init_like_the_paper(model: PicoGPT, chi: int | None) -> None:
    """Cores get σ = N_in^(−1/4) · χ^(−(L−1)/(2L)); the embedding and dense weights get 0.02."""
    nn.init.normal_(model.embedding.weight, std=0.02)
    for layer in linear_layers(model).values():
        if chi is not None and isinstance(layer, MPOLinear):
            L = len(layer.cores)
            for core in layer.cores:
                nn.init.normal_(core, std=layer.in_features**-0.25 * chi ** (-(L - 1) / (2 * L)))
        else:
            nn.init.normal_(layer.weight, std=0.02)
