"""Converting models, tokens and gradients for Julia, and the Julia code that opens an export."""

import copy
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from pympo.errors import InputError
from pympo.julia import JULIA_PACKAGE
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.files.export import export_model
from pympo.picogpt.files.julia_names import weight_table
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import read_model
from pympo.picogpt.model import PicoGPT
from pympo.store.names import Name

Model = PicoGPT | Name
"""A live model, a run folder, a model file, or the name of a shipped model."""
Tokens = Tensor | np.ndarray | Sequence[int] | Sequence[Sequence[int]] | str
"""Ids from 0, shaped (B, T) or (T,); or a text."""
GREEDY_TOKENS = 12
"""How many tokens a check of greedy text draws."""
_RESUMING = (
    "To train it onward, PicoGPT.jl's RESUME=1 needs Adam's state in the checkpoint, and a\n"
    "history.tsv beside it. pympo's docs/julia-tutorial.md shows how to supply both.\n"
)


@contextmanager
def differentiable() -> Iterator[None]:
    """Autograd works inside, even if the caller is in `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def in_float64(model: Model) -> PicoGPT:
    """A copy of our own, on the CPU, with nothing frozen."""
    model = getattr(model, "_orig_mod", model)  # within torch.compile's wrapper
    with differentiable():
        if isinstance(model, str | os.PathLike):
            model = read_model(Path(model)).model  # a str could name the hub, which has no PicoGPT
        elif isinstance(model, PicoGPT):
            model = copy.deepcopy(model)
        else:
            raise InputError(
                f"Julia runs only a PicoGPT, not a {type(model).__name__}; give one, or its path."
            )
        return model.to("cpu", torch.float64).eval().requires_grad_()


@contextmanager
def exported(stored: StoredModel, file_format: str = "mpo") -> Iterator[Path]:
    """A temporary export, in a folder of its own. Models reach Julia as a user's would."""
    with TemporaryDirectory(prefix="pympo-") as folder:
        path = Path(folder, "model")
        export_model(path, stored, file_format)
        yield path


def token_ids(model: PicoGPT, tokens: Tokens) -> Tensor:
    """Checked here, because Julia would name a wrong id only as an index out of bounds."""
    wanted = "Give a text, or integer token ids shaped (batch, length) or (length,)"
    try:
        ids = model.alphabet.encode(tokens) if isinstance(tokens, str) else torch.as_tensor(tokens)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{wanted}: {error}.") from None
    if not ids.numel():
        raise InputError("There are no tokens; give at least one.")
    if ids.ndim not in (1, 2) or ids.is_floating_point() or ids.is_complex():
        raise InputError(f"{wanted}, not {ids.dtype} of shape {tuple(ids.shape)}.")
    ids = ids.to("cpu", torch.int64)
    if ids.min() < 0 or ids.max() >= model.config.vocab_size:
        raise InputError(
            f"Token ids must be from 0 to {model.config.vocab_size - 1}, as in Python, "
            f"and these are from {int(ids.min())} to {int(ids.max())}."
        )
    return ids


def to_julia(model: PicoGPT, ids: Tensor) -> np.ndarray:
    """(B, T) or (T,) from 0 → (T, B) from 1."""
    if ids.shape[-1] > model.config.context:
        raise InputError(
            f"The input has {ids.shape[-1]} tokens; feed at most the last {model.config.context}."
        )
    return np.atleast_2d(ids.numpy()).T + 1


def random_batch(config: GPTConfig) -> tuple[Tensor, Tensor]:
    """Inputs and targets (3, T), the same at every call."""
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(config.vocab_size, (3, config.context + 1), generator=generator)
    return tokens[:, :-1], tokens[:, 1:]


def greedy_prompt(model: PicoGPT, inputs: Tensor) -> str:
    """So long that half of `GREEDY_TOKENS` come before the context is full, and half after."""
    return model.alphabet.decode(inputs[0, : max(1, inputs.shape[1] - GREEDY_TOKENS // 2)])


def pull_back(
    model: PicoGPT, generation: str, gradients: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Julia's gradients, by the chain rule from its dense weights to the model's parameters."""
    table, parameters = weight_table(model.config), dict(model.named_parameters())
    with differentiable():
        weights = []
        for weight in table:
            layer, _, attribute = weight.name.rpartition(".")
            weights.append(getattr(model.get_submodule(layer), attribute))
        theirs = [w.from_julia(gradients[w.julia_names[generation]].numpy()) for w in table]
        found = torch.autograd.grad(weights, list(parameters.values()), theirs)
    return dict(zip(parameters, found, strict=True))


def next_steps(path: Path, file_format: str) -> str:
    """A text whose last three lines are a Julia program that samples from the exported model."""
    package = _julia_string(str(JULIA_PACKAGE / "src" / "PicoMPO.jl"))
    prompt = _julia_string(read_model(path).model.alphabet.characters[0])
    return (
        f"{_RESUMING if file_format == 'picogpt' else ''}To generate text in Julia:\n"
        f"  include({package}); using .PicoMPO\n"
        f"  model = read_model({_julia_string(str(path))})\n"
        f"  print(generate(model, {prompt}, 200))"
    )


def _julia_string(text: str) -> str:
    """A Julia literal that means this text, and runs nothing."""
    escaped = re.sub(r'["$\\]', r"\\\g<0>", text).replace("\n", r"\n")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'
