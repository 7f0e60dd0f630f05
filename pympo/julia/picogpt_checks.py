"""The checks against PicoGPT.jl.

Its results come from a checkout that runs now, or from recorded vectors, which need no Julia.
Both are compared with pympo's in the same way.
"""

import copy
import json
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pympo.julia import VECTORS
from pympo.julia.models import GREEDY_TOKENS, greedy_prompt, pull_back, random_batch, to_julia
from pympo.julia.reference import EXPORTED_STEP, Reference
from pympo.julia.report import TOLERANCE, Check, count_unequal, largest_difference, tolerance_at
from pympo.nn.conversion import decompose_layers
from pympo.nn.discovery import linear_layers
from pympo.nn.layers import MPOLinear
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.files.julia_names import dense_weights, from_theta, to_theta, weight_table
from pympo.picogpt.files.picogpt1 import encode_picogpt1
from pympo.picogpt.files.store import read_model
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
_FILE_TAGS = {"0.1": "v1", "0.2": "v2"}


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


def check_live_network(julia: Reference, model: PicoGPT) -> Iterator[Check]:
    return compare_network(model, observe(julia, model))


def check_live_training(julia: Reference) -> Iterator[Check]:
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


def check_live_checkpoint(julia: Reference, model: PicoGPT) -> Iterator[Check]:
    config, name = model.config, name_of(julia.generation)
    header, alphabet, theta = julia.run("open_checkpoint", model, file_format="picogpt")
    written = [*astuple(config), EXPORTED_STEP, 0, *model.alphabet.characters]
    unequal = count_unequal(written, [*header.tolist(), *alphabet])
    yield Check("load_checkpoint: header and alphabet", name, unequal, 0)
    ours = to_theta(config, dense_weights(model)).astype(np.float32)
    yield Check("load_checkpoint: weights", name, largest_difference(ours, theta), 0)


def read_vectors(name: str) -> dict[str, Any]:
    def array(node: dict[str, Any]) -> Any:
        is_array = node.keys() == {"shape", "data"}
        return np.array(node["data"]).reshape(node["shape"], order="F") if is_array else node

    return json.loads((VECTORS / f"picogpt_{name}.json").read_bytes(), object_hook=array)


def recorded_model(generation: str = "0.2") -> PicoGPT:
    """The small float64 model that the vectors were recorded from."""
    vectors = read_vectors(f"{_FILE_TAGS[generation]}_small")
    config = GPTConfig(*vectors["config"].values())
    if generation == "0.1":
        arrays = vectors["parameters"]
        weights = {w.name: w.from_julia(arrays[w.julia_names["0.1"]]) for w in weight_table(config)}
    else:
        weights = from_theta(config, vectors["theta"])
    return PicoGPT.from_state_dict(config, ascii_lowercase[: config.vocab_size], weights)


def recorded_observation(generation: str) -> Observation:
    vectors = read_vectors(f"{_FILE_TAGS[generation]}_small")
    gradients = vectors.get("gradients") or {
        entry["name"]: vectors["gradient"][entry["offset"] :][: np.prod(entry["shape"])].reshape(
            entry["shape"], order="F"
        )
        for entry in vectors["layout"]
    }
    prompt, text = (
        "".join(ascii_lowercase[token - 1] for token in vectors["greedy"][key])
        for key in ("prompt", "output")
    )
    inputs, targets = _batch(vectors)
    return Observation(
        f"recorded {generation}",
        generation,
        inputs,
        targets,
        {name: gradient.shape for name, gradient in gradients.items()},
        torch.tensor(vectors["logits"].T).reshape(*inputs.shape, -1),
        vectors["loss"],
        {name: torch.tensor(gradient) for name, gradient in gradients.items()},
        prompt,
        text,
    )


def check_recorded_network(generation: str) -> Iterator[Check]:
    """The recorded model as it is and as exact MPOs, then the shapes of the default model."""
    model, seen = recorded_model(generation), recorded_observation(generation)
    yield from compare_network(model, seen)
    decompose_layers(model, chi=model.config.dense_parameters)
    yield from compare_network(model, seen)

    theirs = read_vectors("shapes")[_FILE_TAGS[generation]]
    shapes = {entry["name"]: tuple(entry["shape"]) for entry in theirs["parameters"]}
    default = PicoGPT(GPTConfig(), "".join(map(chr, range(GPTConfig.vocab_size))))
    unlike = count_unlike_weights(default, generation, shapes)
    yield Check("default size: weight names and shapes", seen.source, unlike, 0)
    extra = sum(parameter.numel() for parameter in default.parameters()) - theirs["nparams"]
    yield Check(f"default size: {theirs['nparams']:,} parameters", seen.source, abs(extra), 0)


def check_recorded_training() -> Iterator[Check]:
    vectors = read_vectors("v2_small")
    losses, theta = np.array(vectors["train"]["loss"]), vectors["train"]["theta_final"]
    seen = TrainingObservation("recorded 0.2", *_batch(vectors), losses, theta)
    return compare_training(recorded_model(), seen)


def check_recorded_checkpoint() -> Iterator[Check]:
    """A file that PicoGPT.jl wrote."""
    vectors = read_vectors("v2_small_bin")
    path = VECTORS / vectors["file"]
    stored = read_model(path)
    unequal = count_unequal(encode_picogpt1(stored), path.read_bytes())
    yield Check("PICOGPT1: same bytes when exported again", "recorded 0.2", unequal, 0)
    logits = stored.model.double()(stored.model.alphabet.encode(vectors["prompt"])[None])[0]
    difference = largest_difference(logits.T, vectors["logits"])
    yield Check("PICOGPT1: logits", "recorded 0.2", difference, TOLERANCE)


def _batch(vectors: dict[str, Any]) -> tuple[Tensor, Tensor]:
    return torch.tensor(vectors["tokens"].T - 1), torch.tensor(vectors["targets"].T - 1)
