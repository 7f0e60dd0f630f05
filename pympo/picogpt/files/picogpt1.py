"""PICOGPT1, the checkpoint format of PicoGPT.jl 0.2: dense Float32 weights, and Adam's state."""

from pathlib import Path

import numpy as np
import torch

from pympo.errors import InputError, option
from pympo.picogpt.files.binary import Reader, encode_alphabet, encode_config, encode_integers
from pympo.picogpt.files.julia_names import dense_weights, from_theta, to_theta
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.model import PicoGPT
from pympo.store.records import reading

MAGIC = b"PICOGPT1"
_MOMENTS = ("exp_avg", "exp_avg_sq")  # torch's names for Adam's m and v


def encode_picogpt1(stored: StoredModel) -> bytes:
    """MPOs are contracted. Adam's state is kept if every weight is dense and has one."""
    model, config, state = stored.model, stored.model.config, stored.optimiser
    if config.width % 2:
        raise InputError(
            f"PICOGPT1 needs an even width, and this model's is {config.width}; "
            f"use {option('format', 'mpo')}, "
            "which PicoMPO.jl can run in generation 0.1 of PicoGPT.jl."
        )
    weights = dense_weights(model)
    vectors, adam_steps = [weights], 0
    if all(f"{name}/{kind}" in state for name in weights for kind in (*_MOMENTS, "step")):
        vectors += [{name: state[f"{name}/{kind}"] for name in weights} for kind in _MOMENTS]
        adam_steps = int(state["embedding.weight/step"])
    with np.errstate(over="ignore"):
        arrays = [to_theta(config, vector).astype("<f4") for vector in vectors]
    if not np.isfinite(arrays[0]).all():
        raise InputError(
            f"The weights overflow Float32, which PICOGPT1 stores; use {option('format', 'mpo')}."
        )
    return b"".join(
        [
            MAGIC,
            encode_config(config),
            encode_integers(stored.step, adam_steps),
            encode_alphabet(model.alphabet),
            encode_integers(len(arrays)),
            *(encode_integers(array.size) + array.tobytes() for array in arrays),
        ]
    )


def read_picogpt1(path: Path) -> StoredModel:
    reader = Reader(path.read_bytes(), len(MAGIC))
    with reading(path):
        config = reader.config()
        step, adam_steps = reader.integers(2)
        alphabet = reader.alphabet(config.vocab_size)
        count = reader.integer()
        if min(step, adam_steps) < 0 or not (count == 3 or (count, adam_steps) == (1, 0)):
            raise ValueError(f"it claims {count} arrays, step {step} and Adam step {adam_steps}")
        if config.width % 2:
            raise ValueError(f"its width, {config.width}, is odd")
        vectors = []
        for _ in range(count):
            if (length := reader.integer()) != config.dense_parameters:
                raise ValueError(f"an array has {length} numbers, not {config.dense_parameters}")
            vectors.append(from_theta(config, reader.array("<f4", length)))
        reader.require_end()
        weights, *moments = vectors
        model = PicoGPT.from_state_dict(config, alphabet, weights)
    state: dict[str, torch.Tensor] = {}
    for kind, tensors in zip(_MOMENTS, moments, strict=False):
        for name, tensor in tensors.items():
            state |= {f"{name}/{kind}": tensor, f"{name}/step": torch.tensor(adam_steps)}
    return StoredModel(model, step=step, optimiser=state)
