"""pympo's own file of a PicoGPT: its tensors and its settings, in a container.

    config    vocab_size, width, heads, layers, context, mlp_width
    alphabet  The characters, in the order of their ids
    corpus    name, sha256 of the cleaned text in UTF-8, encoding, raw, text_field, sources and
              piped; or null. A name is a built-in corpus's, a file's without its folder, or "local
              files".
    step      The steps that its run had taken
    adapter   Only where an adapter is stored without its base; see store/adapter.py

A network is NAME.form.stack.*, stored once for all of its layers: the nodes, and their description
as the bytes of JSON. A model with rounded weights has its tensors joined, and each layer of a
network but the first then has only NAME.form.stack.is, the name of the first one's stack.
"""

from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from pympo.data.corpus import CorpusRecord
from pympo.nn.formats.network_slice import with_stacks_once
from pympo.picogpt.config import GPTConfig
from pympo.picogpt.model import PicoGPT
from pympo.store.adapter import KEY, BaseTensors, restore_adapter
from pympo.store.checkpoint import OPTIMISER, split_tensors
from pympo.store.container import Contents, contents_of, joined, pack, unpack
from pympo.store.records import from_json
from pympo.store.verification import require_finite, require_opens
from pympo.training.distillation import is_rounded

LoadBase = Callable[[Contents], BaseTensors | None]
"""Gives the tensors that an adapter's file lacks."""


@dataclass(frozen=True)
class StoredModel:
    """A model, and what its file says of its training."""

    model: PicoGPT
    corpus: CorpusRecord | None = None
    step: int = 0
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    """A checkpoint's `Optimiser.state()`."""


@dataclass(frozen=True)
class _Settings:
    config: GPTConfig
    alphabet: str
    corpus: CorpusRecord | None
    step: int


def settings_of(stored: StoredModel) -> dict[str, Any]:
    """The file's own keys."""
    model, corpus = stored.model, stored.corpus and stored.corpus.without_paths()
    return asdict(_Settings(model.config, model.alphabet.characters, corpus, stored.step))


def encode_native(
    path: Path,
    stored: StoredModel,
    bits: int | None,
    own: tuple[dict[str, Tensor], dict[str, Any]],
    load_base: LoadBase,
    only: Collection[Tensor] | None,
) -> bytes:
    """The bytes for the file at `path`. A model that they would not give back is refused.

    `own` is what `without_base` gives for the model.
    """
    model, (state, adapter) = stored.model, own
    optimiser = {OPTIMISER + key: t.detach().clone() for key, t in stored.optimiser.items()}
    settings = settings_of(stored) | adapter
    if is_rounded(model) and not adapter:
        tensors, metadata = joined(pack(with_stacks_once(state) | optimiser, settings, bits, only))
    else:
        tensors, metadata = pack(state | optimiser, settings, bits, only)

    def read_back(path: Path) -> PicoGPT:
        opened = _built(contents_of(path, dict(tensors), metadata), load_base).model
        require_finite(opened, path)  # rounding may carry a half-precision weight out of range
        return opened

    require_opens(model, path, read_back)
    return safetensors.torch.save(tensors, metadata)


def read_native(path: Path, load_base: LoadBase) -> StoredModel:
    return _built(unpack(path), load_base)


def _built(contents: Contents, load_base: LoadBase) -> StoredModel:
    from_base = load_base(contents)
    tensors = contents.tensors | (from_base.tensors if from_base else {})
    weights, optimiser = split_tensors(tensors)
    with contents.building():
        settings = from_json(_Settings, {k: v for k, v in contents.settings.items() if k != KEY})
        floats = (t for n, t in weights.items() if t.is_floating_point() and ".update" not in n)
        if len({tensor.dtype for tensor in floats}) > 1:  # an adapter may be wider
            raise ValueError("its weights have several dtypes")
        model = PicoGPT.from_state_dict(settings.config, settings.alphabet, weights)
    restore_adapter(model, from_base)
    return StoredModel(model, settings.corpus, settings.step, optimiser)
