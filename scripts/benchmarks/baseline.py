"""The model as the paper describes it, for benchmarks to compare with.

It has an explicit attention matrix, rebuilds each weight on every call, and samples with no cache.
"""

from collections.abc import Sequence
from copy import deepcopy

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo import MPOLinear, PicoGPT
from pympo.picogpt.model import Attention, Block, positional_code
from pympo.training.recipes import Recipe
from pympo.training.trainer import StepResult


def rebuilt_linear(layer: nn.Module, x: Tensor) -> Tensor:
    """tensordot → permute → reshape → F.linear."""
    assert isinstance(layer, MPOLinear)
    weight, *others = layer.cores
    for core in others:
        weight = torch.tensordot(weight, core, dims=1)
    axes = range(2 * len(layer.cores))
    weight = weight.squeeze(0).squeeze(-1).permute(*axes[::2], *axes[1::2])
    return F.linear(x, weight.reshape(layer.out_features, layer.in_features), layer.bias)


class Baseline:
    """The function of a PicoGPT with unpadded MPO layers, on a copy of its parameters."""

    def __init__(self, model: PicoGPT, recipe: Recipe) -> None:
        self.model = model = deepcopy(model)
        context, width = model.config.context, model.config.width
        self.positions = positional_code(context, width, like=model.embedding.weight)
        self.future = (
            torch.ones(context, context, dtype=torch.bool).triu(1).to(self.positions.device)
        )
        self.clip = recipe.clip
        self.optimiser = torch.optim.AdamW(
            model.parameters(), recipe.learning_rate, (0.9, 0.95), weight_decay=recipe.weight_decay
        )

    def __call__(self, tokens: Tensor) -> Tensor:
        h = self.model.embedding(tokens) + self.positions[: tokens.shape[1]]
        for block in self.model.blocks:
            assert isinstance(block, Block)
            h = h + self._attend(block.attention, block.attention_norm(h))
            hidden = F.relu(rebuilt_linear(block.mlp.up, block.mlp_norm(h)))
            h = h + rebuilt_linear(block.mlp.down, hidden)
        return rebuilt_linear(self.model.head, self.model.final_norm(h))

    def _attend(self, attention: Attention, x: Tensor) -> Tensor:
        B, T, D = x.shape
        q, k, v = (
            rebuilt_linear(layer, x).view(B, T, attention.heads, -1).transpose(1, 2)
            for layer in (attention.query, attention.key, attention.value)
        )
        scores = (q @ k.mT) * q.shape[-1] ** -0.5
        weights = scores.masked_fill(self.future[:T, :T], -torch.inf).softmax(-1)
        return rebuilt_linear(attention.output, (weights @ v).transpose(1, 2).reshape(B, T, D))

    def step(self, inputs: Tensor, targets: Tensor) -> StepResult:
        loss = F.cross_entropy(self(inputs).flatten(0, 1), targets.flatten())
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), self.clip)
        self.optimiser.step()
        self.optimiser.zero_grad()
        return StepResult(loss.detach(), norm)

    @torch.no_grad()
    def greedy(self, prompt: Sequence[int], count: int) -> list[int]:
        tokens = list(prompt)
        for _ in range(count):
            window = torch.tensor([tokens[-self.model.config.context :]])
            tokens.append(int(self(window)[0, -1].argmax()))
        return tokens[len(prompt) :]
