"""The checks against the vectors recorded from PicoGPT.jl, which need no Julia."""

import json
from collections.abc import Iterator
from string import ascii_lowercase
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pympo.julia import VECTORS
from pympo.julia.checks import TOLERANCE, Check, count_unequal, largest_difference
from pympo.julia.network import (
    Observation,
    TrainingObservation,
    compare_network,
    compare_training,
    count_unlike_weights,
)
from pympo.nn.swap import decompose_layers
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.files.julia_names import from_theta, weight_table
from pympo.picogpt.files.models import read_model
from pympo.picogpt.files.picogpt1 import encode_picogpt1
from pympo.picogpt.model import PicoGPT

_FILE_TAGS = {"0.1": "v1", "0.2": "v2"}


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


def check_network(generation: str) -> Iterator[Check]:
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


def check_training() -> Iterator[Check]:
    vectors = read_vectors("v2_small")
    losses, theta = np.array(vectors["train"]["loss"]), vectors["train"]["theta_final"]
    seen = TrainingObservation("recorded 0.2", *_batch(vectors), losses, theta)
    return compare_training(recorded_model(), seen)


def check_checkpoint() -> Iterator[Check]:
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
