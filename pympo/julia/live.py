"""The checks against a checkout of PicoGPT.jl that runs now."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np
import torch

from pympo.julia.checks import Check, count_unequal, largest_difference
from pympo.julia.models import GREEDY_TOKENS, greedy_prompt, random_batch, to_julia
from pympo.julia.network import (
    ADAMW,
    Observation,
    TrainingObservation,
    compare_network,
    compare_training,
)
from pympo.julia.reference import EXPORTED_STEP, Reference
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.files.julia_names import dense_weights, to_theta
from pympo.picogpt.model import PicoGPT


def name_of(generation: str | None) -> str:
    return f"PicoGPT.jl {generation}"


def observe(julia: Reference, model: PicoGPT) -> Observation:
    inputs, targets = random_batch(model.config)
    prompt = greedy_prompt(model, inputs)
    return Observation(
        name_of(julia.generation),
        str(julia.generation),
        inputs,
        targets,
        julia.weight_shapes(model),
        julia.forward(model, inputs),
        julia.loss(model, inputs, targets),
        julia.weight_gradients(model, inputs, targets),
        prompt,
        julia.generate(model, prompt, GREEDY_TOKENS, temperature=0),
    )


def check_network(julia: Reference, model: PicoGPT) -> Iterator[Check]:
    return compare_network(model, observe(julia, model))


def check_training(julia: Reference) -> Iterator[Check]:
    """On a small fresh model: this tests the optimiser, which is the same for every model."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = PicoGPT(GPTConfig(5, 6, heads=2, layers=1, context=4, mlp_width=8), "abcde")
    inputs, targets = random_batch(model.double().config)
    rates = ADAMW.learning_rate, ADAMW.final_learning_rate
    settings = ADAMW.steps, ADAMW.warmup, *rates, ADAMW.weight_decay, ADAMW.clip
    result = julia.run("train", model, to_julia(model, inputs), to_julia(model, targets), *settings)
    seen = TrainingObservation(name_of(julia.generation), inputs, targets, *result)
    return compare_training(model, seen)


def check_checkpoint(julia: Reference, model: PicoGPT) -> Iterator[Check]:
    config, name = model.config, name_of(julia.generation)
    header, alphabet, theta = julia.run("open_checkpoint", model, file_format="picogpt")
    written = [*astuple(config), EXPORTED_STEP, 0, *model.alphabet.characters]
    unequal = count_unequal(written, [*header.tolist(), *alphabet])
    yield Check("load_checkpoint: header and alphabet", name, unequal, 0)
    ours = to_theta(config, dense_weights(model)).astype(np.float32)
    yield Check("load_checkpoint: weights", name, largest_difference(ours, theta), 0)
