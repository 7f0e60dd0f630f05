"""The store of Hugging Face models, which are folders."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.hf import huggingface, scripts, text_models
from pympo.hf.architectures import is_transformers_model
from pympo.hf.folder_files import SIZE, write_companions
from pympo.hf.original import Original, record_original
from pympo.hf.sentence_transformers import live_transformer
from pympo.hf.tokenizer_files import compact_tokenizer
from pympo.nn.checks import copy_model
from pympo.nn.formats.adapted import adapted_in
from pympo.store.adapter import Base
from pympo.store.base import Store, cannot_save, refuse_overwriting_run
from pympo.system.atomic import require_destination
from pympo.system.staging import names_in

_NOTES_BYTES = 1_500  # for what a save or an export adds to the settings
_MANIFEST_BYTES = 120  # for a file's line in the folder's manifest


@dataclass
class HuggingFaceStore(Store):
    """For a transformers model, alone or inside PEFT's wrapper or a `SentenceTransformer`."""

    origin: Path | None = None
    """The folder that has the model's own weights. An adapter has none."""
    original: Original | None = None
    """What `note_original` found."""
    size: int | None = None
    """That of `reserve`, which the result records."""

    @classmethod
    def open(cls, path: Path, tokenizer: Any = None, base: Path | None = None) -> tuple[Any, Self]:
        model = huggingface.read_huggingface(path, base)
        return model, cls.of(model, tokenizer, path)

    @classmethod
    def matches(cls, model: nn.Module) -> bool:
        return text_models.is_huggingface_model(model) or live_transformer(model) is not None

    @classmethod
    def of(cls, model: Any, tokenizer: Any = None, source: Path | None = None) -> Self:
        transformer = live_transformer(model)
        origin = huggingface.origin_of(model if transformer is None else transformer)
        if tokenizer is None:
            tokenizer = origin if transformer is None else model.tokenizer
        return cls(source, tokenizer, None if adapted_in(model) else origin)

    def write(
        self,
        model: Any,
        path: Path,
        bits: int | None = None,
        only: Collection[Tensor] | None = None,
    ) -> None:
        _require_writable(model, path)
        huggingface.write_huggingface(path, model, self.tokenizer, bits, only)

    def require_room(self, model: Any, path: Path) -> None:
        _require_writable(model, path)
        self.refuse_overwriting_source(path)
        huggingface.require_room_in(path, model, self.tokenizer)

    def base_of(self, model: Any) -> Base | None:
        return huggingface.huggingface_base(model) if is_transformers_model(model) else None

    def note_original(self, model: Any) -> None:
        if self.original is None and self.origin is not None:
            self.original = Original.of(model, self.origin)

    def record_original(self, result: Any) -> None:
        if text_models.is_huggingface_model(result):
            record_original(result.config, self.original)
        config = (live_transformer(result) or result).config
        vars(config).pop(SIZE, None)
        if self.size is not None:
            setattr(config, SIZE, self.size)

    def keep_scripts(self, model: Any, names: Sequence[str]) -> Any:
        """Return the model with fewer tokens, which from now on is saved with its new tokenizer."""
        self.note_original(model)
        reduced = scripts.keep_scripts(model, self.tokenizer, names)
        self.origin = None
        self.tokenizer = huggingface.origin_of(live_transformer(reduced) or reduced)
        return reduced

    def reserve(self, model: Any, size: int | None) -> int:
        """Return the bytes that all but the weights take, in the result's folder or its export."""
        self.size = size
        transformer = live_transformer(model) or model
        if transformer is not model:  # it saves itself, which edits its config
            model = copy_model(model, {p: p for p in model.parameters()})
        generation = getattr(transformer, "generation_config", None)
        settings = _NOTES_BYTES + (len(generation.to_json_string()) if generation else 0)
        with huggingface.with_origin(model) as (_, origin), huggingface.quietly():
            # An export takes the files that a live tokenizer came from, if it is still the same.
            tokenizers = [self.tokenizer]
            tokenizers += [self.origin] if self.origin not in (None, self.tokenizer) else []
            return settings + max(_bytes_with(transformer.config, origin, t) for t in tokenizers)

    def open_original(self, model: Any, device: torch.device) -> nn.Module | None:
        transformer = live_transformer(model) or model
        recorded = Original.recorded_in(transformer.config)
        return recorded.open(transformer).to(device) if recorded else None

    def describe(self, model: Any) -> dict[str, Any]:
        text, original = model.config.get_text_config(), Original.recorded_in(model.config)
        sizes = ("vocab_size", "hidden_size", "num_hidden_layers", "max_position_embeddings")
        facts = super().describe(model) | {
            "config": {name: getattr(text, name, None) for name in ("model_type", *sizes)},
            "original": original and original.name,
        }
        if text_models.is_text_classifier(model):
            facts["classes"] = text_models.class_names(model)
        return facts


def _bytes_with(config: Any, origin: Path | None, tokenizer: Any) -> int:
    """Of the config and the companions. A tokenizer may be known only by the config's type."""
    with TemporaryDirectory() as scratch:
        write_companions(folder := Path(scratch), origin, tokenizer)
        deepcopy(config).save_pretrained(folder)
        with suppress(InputError):  # it has no tokenizer
            compact_tokenizer(folder, huggingface.read_tokenizer(folder))
        return sum(_MANIFEST_BYTES + (folder / name).stat().st_size for name in names_in(folder))


def _require_writable(model: Any, folder: Path) -> None:
    is_peft = hasattr(model, "peft_config") and hasattr(model, "generation_config")
    if not (is_transformers_model(model) or is_peft or live_transformer(model) is not None):
        raise cannot_save()
    require_destination(folder, is_folder=True, replace=True)
    refuse_overwriting_run(folder)
