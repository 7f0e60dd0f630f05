"""`Task`, the interface between a kind of model and the workflows."""

import os
from copy import copy
from functools import cached_property
from math import isfinite
from pathlib import Path
from typing import Any, ClassVar, NoReturn, Self

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.integrations import huggingface, text_models
from pympo.integrations.models import save
from pympo.system.devices import Workers
from pympo.tasks import streams
from pympo.text.corpus import CorpusRecord
from pympo.text.scoring import Score
from pympo.training.batches import Batch

Scores = dict[str, float]
"""Measurements by name, such as `loss` and `accuracy`. They are printed and stored as JSON."""

_LONGEST_WINDOW = 2_048
SPLITS = ("val", "train", "all")


class Task:
    """A network, with the way to read its data, batch them, score it and heal it.

    This base class serves any module, and knows no data. A new task overrides `matches`,
    `read_data`, `batches` and its scores, and is listed in `pympo.tasks.TASKS`. Wherever a method
    takes `data`, that is what `read_data` returned, or None for a model that `can_sample`.
    """

    is_folder: ClassVar[bool] = True
    """Whether `save` writes a folder or a file."""
    default_split: ClassVar[str] = "val"
    default_calibration_tokens: ClassVar[int] = 16_384
    corpus: CorpusRecord | None = None
    """The text that it remembers being trained on."""
    positions: int | None = None
    """The most tokens that it takes at once, if it has a limit."""

    def __init__(self, network: nn.Module, tokenizer: Any = None) -> None:
        self.network: Any = network

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        """Whether `network` is a model of this kind."""
        return True

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters(), torch.empty(0)).device

    @cached_property
    def tokenizer(self) -> Any:
        """A Hugging Face model's, read when first asked for; None for others."""
        return None

    @property
    def can_sample(self) -> bool:
        """Whether it can write its own text, and so be calibrated and healed without data."""
        return False

    @property
    def window_length(self) -> int:
        """The tokens in a sequence for calibration and healing."""
        return self.positions or _LONGEST_WINDOW

    def wrap(self, network: nn.Module) -> nn.Module:
        """The module whose output calibration and healing preserve. It shares `network`."""
        return network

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

    def data_digest(self, data: Any) -> str | None:
        """A hash of the data, by which a checkpoint knows the request that it belongs to."""
        return None if data is None else data.record.sha256

    def calibration_batches(self, data: Any, tokens: int | None = None) -> list[Batch] | None:
        """About `tokens` of inputs for `wrap(network)`, or None if there is no way to get any."""
        if data is None:
            return None
        length = self.window_length
        return self.batches(data, max(tokens or self.default_calibration_tokens, length), length)

    def default_healing_steps(self, data: Any) -> int:
        return 64

    def healing_batches(self, data: Any, steps: int, workers: Workers) -> streams.BatchStream:
        """Inputs for `wrap(network)`, about `TOKENS_PER_STEP` for each worker in each step."""
        if data is None:
            raise InputError("Only a language model can sample its own inputs; give batches.")
        length = self.window_length
        tokens = steps * workers.count * max(length, streams.TOKENS_PER_STEP)
        batches = streams.in_steps(self.batches(data, tokens, length))
        return streams.shuffled_stream(batches, workers)

    def held_out_score(self, network: nn.Module, data: Any) -> Scores:
        """A quick score of `network`, a version of this task's own, on inputs never trained on.

        It is empty if nothing can be measured. The first call remembers what it needs of
        `self.network`, so make that call before compressing `self.network` in place.
        """
        return {}

    def ruin(self, before: Scores, after: Scores) -> str | None:
        """What was lost between two held-out scores, as a clause, if it makes the model useless."""
        return None

    def holding(self, network: nn.Module) -> Self:
        """The same task, with its tokenizer and corpus, around another network."""
        task = copy(self)
        task.network = network
        return task

    def result(self, network: nn.Module, data: Any, *, healed: bool) -> Self:
        """The task to `save` once `network` has been made from this one's, on `data`."""
        return self.holding(network)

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
    """Any model of transformers. It is saved as a folder, with its tokenizer."""

    def __init__(self, network: Any, tokenizer: Any = None) -> None:
        super().__init__(network)
        self._given, self._origin = tokenizer, huggingface.origin_of(network)
        self._config = network.config.get_text_config()
        self.positions = text_models.max_positions(network)

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.is_huggingface_model(network)

    @property
    def window_length(self) -> int:
        """The whole context if positions are learned, since compression would cut unseen ones.

        Otherwise sequences have at most 2,048 tokens.
        """
        length = super().window_length
        is_learned = text_models.has_learned_positions(self.network, length)
        return length if is_learned else min(length, _LONGEST_WINDOW)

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
