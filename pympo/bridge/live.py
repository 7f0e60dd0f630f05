"""The checks against a checkout of PicoGPT.jl that runs now."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from pympo.bridge.checkout import Checkout
from pympo.bridge.checks import Check, count_unequal, largest_difference
from pympo.bridge.network import (
    ADAMW,
    Observation,
    TrainingObservation,
    compare_network,
    compare_training,
    has_mpo_layers,
)
from pympo.bridge.transport import Julia
from pympo.files.export import export_model
from pympo.files.julia_names import dense_weights, to_theta
from pympo.files.native import StoredModel
from pympo.gpt.config import GPTConfig
from pympo.gpt.model import PicoGPT
from pympo.nn.swap import decompose_layers

_GREEDY_TOKENS = 24  # half of them before the context is full, and half after


@contextmanager
def exported(stored: StoredModel, file_format: str = "mpo") -> Iterator[Path]:
    """A temporary export, in a folder of its own. Models reach Julia as a user's would."""
    with TemporaryDirectory(prefix="pympo-") as folder:
        path = Path(folder, "model")
        export_model(path, stored, file_format)
        yield path


def dense_and_mpo(model: PicoGPT) -> tuple[PicoGPT, PicoGPT]:
    """In float64: the model contracted, and the model with MPOs, by TT-SVD if it has none."""
    mpo = copy.deepcopy(model).to("cpu", torch.float64)
    dense = PicoGPT.from_state_dict(mpo.config, mpo.alphabet, copy.deepcopy(dense_weights(mpo)))
    if not has_mpo_layers(mpo):
        decompose_layers(mpo, chi=8)
    return dense, mpo


class Reference:
    """A checkout, run by a Julia."""

    def __init__(self, julia: Julia, checkout: Checkout) -> None:
        self._julia, self._folder = julia, str(checkout.folder)
        self.generation, self.name = checkout.generation, f"PicoGPT.jl {checkout.generation}"
        julia.call("use_reference", self._folder)

    def observe(self, model: PicoGPT) -> Observation:
        inputs, targets = _random_batch(model.config)
        prompt = model.alphabet.decode(inputs[0, : max(1, len(inputs[0]) - _GREEDY_TOKENS // 2)])
        with exported(StoredModel(model)) as path:
            where = self._folder, str(path)
            batch = _to_julia(inputs), _to_julia(targets)
            logits, loss, gradients = self._julia.call("differentiate", *where, *batch)
            text = self._julia.call("greedy", *where, prompt, _GREEDY_TOKENS)
        return Observation(
            self.name, self.generation, inputs, targets, logits, loss, dict(gradients), prompt, text
        )

    def check_network(self, model: PicoGPT) -> Iterator[Check]:
        return compare_network(model, self.observe(model))

    def check_training(self) -> Iterator[Check]:
        """On a small fresh model: this tests the optimiser, which is the same for every model."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            model = PicoGPT(GPTConfig(5, 6, heads=2, layers=1, context=4, mlp_width=8), "abcde")
        inputs, targets = _random_batch(model.double().config)
        rates = ADAMW.learning_rate, ADAMW.final_learning_rate
        settings = ADAMW.steps, ADAMW.warmup, *rates, ADAMW.weight_decay, ADAMW.clip
        with exported(StoredModel(model)) as path:
            batch = _to_julia(inputs), _to_julia(targets)
            result = self._julia.call("train", self._folder, str(path), *batch, *settings)
        return compare_training(model, TrainingObservation(self.name, inputs, targets, *result))

    def check_checkpoint(self, model: PicoGPT) -> Iterator[Check]:
        config, step = model.config, 7
        with exported(StoredModel(model, step=step), "picogpt") as path:
            header, alphabet, theta = self._julia.call("open_checkpoint", self._folder, str(path))
        unequal = count_unequal(
            [*astuple(config), step, 0, *model.alphabet.characters], [*header.tolist(), *alphabet]
        )
        yield Check("load_checkpoint: header and alphabet", self.name, unequal, 0)
        ours = to_theta(config, dense_weights(model)).astype(np.float32)
        yield Check("load_checkpoint: weights", self.name, largest_difference(ours, theta), 0)


def _random_batch(config: GPTConfig) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(config.vocab_size, (3, config.context + 1), generator=generator)
    return tokens[:, :-1], tokens[:, 1:]


def _to_julia(tokens: Tensor) -> np.ndarray:
    """(B, T) from 0 → (T, B) from 1."""
    return tokens.numpy().T + 1
