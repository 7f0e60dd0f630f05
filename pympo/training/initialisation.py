"""A fresh model, drawn as a recipe asks."""

import torch
from torch import nn

from pympo.compression.budget import require_reachable
from pympo.gpt.alphabet import Alphabet
from pympo.gpt.config import GPTConfig
from pympo.gpt.model import PicoGPT
from pympo.mpo.layout import choose_layout, largest_chi, size_at
from pympo.nn.layers import count_parameters, linear_layers, shape_of
from pympo.nn.linear import MPOLinear
from pympo.training.recipes import Recipe


def fresh_model(
    config: GPTConfig, alphabet: Alphabet, chi: int | None, recipe: Recipe, seed: int
) -> PicoGPT:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = PicoGPT(config, alphabet, chi)
        if recipe.initialisation == "paper":
            _draw_like_the_paper(model, chi)
        else:
            _attend_nearby(model, chi)
    return model


def chi_within(budget: int, config: GPTConfig, alphabet: Alphabet) -> int:
    """The largest uniform bond at which the model fits in `budget` parameters."""
    with torch.device("meta"):
        model = PicoGPT(config, alphabet)
    layouts = [choose_layout(*shape_of(layer)) for layer in linear_layers(model).values()]
    fixed = count_parameters(model) - sum(each.out_features * each.in_features for each in layouts)
    require_reachable(budget, fixed + size_at(layouts, chi=1))
    return largest_chi(layouts, budget - fixed)


@torch.no_grad()
def _attend_nearby(model: PicoGPT, chi: int | None) -> None:
    """Start every head with a leaning towards the last few characters.

    From random weights, finding them in the positional code takes hundreds of steps. So the
    embedding leaves the code's fastest channels free, and each head's queries and keys also read
    those, which adds Σᵢ cos(ωᵢ · distance) to its scores.
    """
    config = model.config
    head_width = config.width // config.heads
    channels = min(head_width, config.width // 4)
    model.embedding.weight[:, :channels] = 0
    reader = torch.eye(head_width, config.width).repeat(config.heads, 1)
    reader[:, channels:] = 0
    for name, layer in linear_layers(model).items():
        if name.endswith(("query", "key")):
            dense = layer.to_linear() if isinstance(layer, MPOLinear) else layer
            dense.weight.mul_(0.5).add_(reader, alpha=1.5)
            model.set_submodule(name, dense if chi is None else MPOLinear.from_linear(dense, chi))


def _draw_like_the_paper(model: PicoGPT, chi: int | None) -> None:
    """Cores get σ = N_in^(−1/4) · χ^(−(L−1)/(2L)); the embedding and dense weights get 0.02."""
    nn.init.normal_(model.embedding.weight, std=0.02)
    for layer in linear_layers(model).values():
        if chi is not None and isinstance(layer, MPOLinear):
            L = len(layer.cores)
            for core in layer.cores:
                nn.init.normal_(core, std=layer.in_features**-0.25 * chi ** (-(L - 1) / (2 * L)))
        else:
            nn.init.normal_(layer.weight, std=0.02)
