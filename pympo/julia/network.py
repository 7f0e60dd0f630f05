"""Comparing a model with what PicoGPT.jl did, whether that was recorded or has just been run."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.julia.checks import TOLERANCE, Check, count_unequal, largest_difference, tolerance_at
from pympo.julia.models import pull_back
from pympo.nn.discovery import linear_layers
from pympo.nn.linear import MPOLinear
from pympo.picogpt.files.julia_names import dense_weights, to_theta, weight_table
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.sampling import generate
from pympo.training.objectives import NextToken
from pympo.training.recipes import Recipe
from pympo.training.trainer import Trainer

ADAMW = Recipe(
    steps=25,
    optimiser="adamw",
    learning_rate=0.02,
    final_learning_rate=0.002,
    warmup=5,
    schedule="cosine",
    weight_decay=0.1,
    decay_vectors=False,
    clip=1.0,
    bfloat16=False,
)
"""The settings of the recorded training run, which the live one repeats."""
_KEY_BIAS_TOLERANCE = 1e-8  # its gradient is rounding noise, which Adam divides by ε = 1e-8


@dataclass(frozen=True)
class Observation:
    """PicoGPT.jl's results on a batch (B, T) and a prompt. Weights have Julia's names."""

    source: str
    generation: str
    inputs: Tensor
    targets: Tensor
    shapes: dict[str, tuple[int, ...]]
    logits: Tensor
    """(B, T, V)."""
    loss: float
    gradients: dict[str, Tensor]
    prompt: str
    greedy_text: str


@dataclass(frozen=True)
class TrainingObservation:
    """PicoGPT.jl's losses over the steps of `ADAMW` on one batch (B, T), and its final θ."""

    source: str
    inputs: Tensor
    targets: Tensor
    losses: np.ndarray
    theta: np.ndarray


def has_mpo_layers(model: PicoGPT) -> bool:
    return any(isinstance(layer, MPOLinear) for layer in linear_layers(model).values())


def count_unlike_weights(model: PicoGPT, generation: str, theirs: dict[str, tuple]) -> int:
    """How many (name, shape) pairs only one side has."""
    weights = dense_weights(model)
    ours = {
        weight.julia_names[generation]: weight.to_julia(weights[weight.name]).shape
        for weight in weight_table(model.config)
    }
    return len(ours.items() ^ theirs.items())


def compare_network(model: PicoGPT, seen: Observation) -> Iterator[Check]:
    """Names, logits, loss, gradients and greedy text of a float64 model."""
    kind = "MPO" if has_mpo_layers(model) else "dense"
    rounding = tolerance_at(seen.inputs.shape[1])

    def check(name: str, difference: float, tolerance: float = rounding) -> Check:
        return Check(f"{kind}: {name}", seen.source, difference, tolerance)

    gradient_shapes = {name: tuple(gradient.shape) for name, gradient in seen.gradients.items()}
    unlike = max(
        count_unlike_weights(model, seen.generation, shapes)
        for shapes in (seen.shapes, gradient_shapes)
    )
    yield check("weight names and shapes", unlike, 0)

    logits = model(seen.inputs)
    yield check("logits", largest_difference(logits, seen.logits))

    surprises = F.cross_entropy(logits.flatten(0, 1), seen.targets.flatten(), reduction="none")
    # Generation 0.1 reports −log(p + 1e-10), but differentiates −log p.
    reported = -((-surprises).exp() + 1e-10).log() if seen.generation == "0.1" else surprises
    yield check("loss", largest_difference(reported.mean(), seen.loss))

    if unlike:
        yield Check(f"{kind}: every gradient", seen.source, note="The weights' names differ.")
    else:
        ours = torch.autograd.grad(surprises.mean(), list(model.parameters()))
        theirs = pull_back(model, seen.generation, seen.gradients)
        yield check("every gradient", largest_difference(list(ours), list(theirs.values())))

    text = generate(model, seen.prompt, len(seen.greedy_text) - len(seen.prompt), temperature=0)
    yield check("greedy text past the context", count_unequal(text, seen.greedy_text), 0)


def compare_training(model: PicoGPT, seen: TrainingObservation) -> Iterator[Check]:
    """The same steps through pympo's own trainer, with its schedule, clipping and decay."""
    trainer = Trainer(copy.deepcopy(model), ADAMW, NextToken())
    passes = [(seen.inputs, seen.targets)]
    losses = np.array([trainer.step(passes).loss.item() for _ in range(ADAMW.steps)])
    weights = trainer.model.state_dict()
    theta = to_theta(model.config, weights)
    noisy = to_theta(
        model.config, {n: torch.full(w.shape, n.endswith("key.bias")) for n, w in weights.items()}
    ).astype(bool)
    for name, ours, theirs, tolerance in (
        ("losses", losses, seen.losses, TOLERANCE),
        ("weights", theta[~noisy], seen.theta[~noisy], TOLERANCE),
        ("key biases", theta[noisy], seen.theta[noisy], _KEY_BIAS_TOLERANCE),
    ):
        difference = largest_difference(ours, theirs)
        yield Check(f"{ADAMW.steps} AdamW steps: {name}", seen.source, difference, tolerance)
