"""What every opened model offers, and what those of transformers have in common."""

import os
from functools import cached_property
from math import isfinite
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.integrations import huggingface
from pympo.integrations.models import save
from pympo.text.corpus import CorpusRecord
from pympo.text.scoring import Score

SPLITS = ("val", "train", "all")


class Task:
    """Any network. Language models and text classifiers add the methods that need data."""

    is_folder: ClassVar[bool] = True
    """Whether `save` writes a folder or a file."""
    default_split: ClassVar[str] = "val"
    corpus: CorpusRecord | None = None
    """The text that it remembers being trained on."""
    positions: int | None = None
    """The most tokens that it takes at once, if it has a limit."""

    def __init__(self, network: nn.Module) -> None:
        self.network: Any = network

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters(), torch.empty(0)).device

    @cached_property
    def tokenizer(self) -> Any:
        """A Hugging Face model's, read when first asked for; None for others."""
        return None

    def read_data(self, data: Any, **reading: Any) -> Any:
        """What the user's `data` names, for `score` and `batches`. None means its own corpus.

        `reading` is `encoding`, `raw` and `text_field`.
        """
        self._refuse_data()

    def score(self, data: Any, split: str | None = None, limit: int | None = None) -> Score:
        """The score on one of `SPLITS`, or on about `limit` tokens of it, without dropout."""
        self._refuse_data()

    def batches(
        self, data: Any, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[Any]:
        """Up to `tokens` from all over the split, on the CPU, in sequences of at most `length`."""
        self._refuse_data()

    def describe(self) -> dict[str, Any]:
        facts = dict.fromkeys(("alphabet", "config", "corpus", "step"))
        return {"class": type(self.network).__name__, **facts}

    def save(self, path: str | os.PathLike[str], bits: int | None = None) -> None:
        """Replaces what is there; call `require_destination` before the work."""
        save(self.network, path, overwrite=True, bits=bits)

    def _refuse_data(self) -> NoReturn:
        raise InputError(
            f"A {type(self.network).__name__} is neither a causal language model nor a text "
            f"classifier, so pympo cannot make its inputs from {option('data')}. In Python, "
            "pympo.compress and pympo.heal take batches of your own."
        )


class HuggingFaceModel(Task):
    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network)
        self._given, self._origin = tokenizer, huggingface.origin_of(network)
        self._config = network.config.get_text_config()
        positions = getattr(self._config, "max_position_embeddings", None) or 0
        self.positions = positions - _unused_positions(network) if positions > 0 else None

    @cached_property
    def tokenizer(self) -> Any:
        if self._given is not None:
            return self._given
        if self._origin is None:
            raise InputError("The model came without a tokenizer; pass one as tokenizer=.")
        return huggingface.read_tokenizer(self._origin)

    def describe(self) -> dict[str, Any]:
        sizes = ("vocab_size", "hidden_size", "num_hidden_layers", "max_position_embeddings")
        config = {name: getattr(self._config, name, None) for name in ("model_type", *sizes)}
        return super().describe() | {"config": config}

    def save(self, path: str | os.PathLike[str], bits: int | None = None) -> None:
        preprocessor = self._origin if self._given is None else self._given
        save(self.network, Path(path), tokenizer=preprocessor, overwrite=True, bits=bits)

    def _require_known(self, largest_id: int) -> None:
        if largest_id >= (size := self._config.vocab_size):
            raise InputError(
                f"The tokenizer gives the id {largest_id}, and the model has {size} tokens; "
                "use the model's own tokenizer."
            )


def require_split(split: str) -> None:
    if split not in SPLITS:
        raise InputError(f"{option('split')} is val, train or all, not {split!r}.")


def require_finite(score: Score) -> Score:
    if not isfinite(score.loss):
        raise InputError("The model's loss is not finite; check its weights and its dtype.")
    return score


def _unused_positions(network: nn.Module) -> int:
    """RoBERTa and its kin count positions from after the padding's id."""
    for name, module in network.named_modules():
        padding = getattr(module, "padding_idx", None)
        if name.endswith("position_embeddings") and padding is not None:
            return padding + 1
    return 0
