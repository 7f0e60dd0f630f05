"""`Task`, the interface through which the jobs get batches and scores for any model."""

from contextlib import suppress
from copy import copy
from functools import cached_property
from math import isfinite
from typing import Any, ClassVar, NoReturn, Self

import torch
from torch import Tensor, nn

from pympo.data.alphabet import Alphabet
from pympo.data.corpus import CorpusRecord
from pympo.data.scoring import Score
from pympo.errors import InputError, option
from pympo.hf import huggingface, text_models
from pympo.hf.huggingface import tokens_by_id, tokens_sha256
from pympo.system.devices import Workers
from pympo.tasks import fidelity, streams
from pympo.training.batches import Batch

Scores = dict[str, float]
"""Measurements by name, such as `loss` and `accuracy`. They are printed and stored as JSON."""

_LONGEST_WINDOW = 1_024  # calibration keeps the activations and the logits of a whole window
_RUINOUS_COSINE = _RUINOUS_AGREEMENT = 0.5
_RUINOUS_ERROR = 0.7


class Task:
    """A network, with the way to read its data, batch them, score it and heal it.

    This base class serves any module, and knows no data. A new task overrides `matches`,
    `read_data`, `batches` and its scores, and is listed in `pympo.tasks.TASKS`. Wherever a method
    takes `data`, that is what `read_data` returned, or None for a model that `can_sample`.
    """

    default_split: ClassVar[str] = "val"
    counts_rows: ClassVar[bool] = False
    """Whether it makes one prediction for each row of its data, which `tokens` then counts."""
    can_finetune: ClassVar[bool] = False
    """Whether it has a `finetuning_plan`."""
    default_calibration_tokens: ClassVar[int] = 16_384
    held_out_tokens: ClassVar[int] = 2**14
    """The most that `held_out_score` takes."""
    corpus: CorpusRecord | None = None
    """The text that it remembers being trained on."""
    positions: int | None = None
    """The most tokens that it takes at once, if it has a limit."""

    def __init__(self, network: nn.Module, tokenizer: Any = None) -> None:
        self.network: Any = network
        self._reference: tuple[Any, list[Batch], Tensor] | None = None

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

        `reading` is `encoding`, `raw`, `text_field` and `label_field`.
        """
        self._refuse_data()

    def require_reads_data(self) -> None:
        """Refuse a kind of model whose inputs cannot be made from files."""
        if type(self).read_data is Task.read_data:
            self._refuse_data()

    def can_score(self, data: Any) -> bool:
        """Whether `data` holds right answers. Otherwise a model is compared with its original."""
        return False

    def score(self, data: Any, split: str | None = None, limit: int | None = None) -> Score:
        """The score on a split, or on about `limit` tokens of it, without dropout."""
        raise InputError(
            "This kind of model is scored against the one that it was made from, and it records "
            f"none; name that with {option('original')}."
        )

    def compare(self, original: "Task", data: Any, split: str, limit: int) -> Scores:
        """How closely the network follows `original`, on up to `limit` tokens of a split."""
        self._require_alike(original)
        batches = self.batches(data, limit, None, split)
        found, expected = (
            fidelity.predictions(task.wrap(task.network), batches) for task in (self, original)
        )
        self._require_alike(original, found.shape == expected.shape)
        return self._similarity(found, expected)

    def reads_like(self, other: "Task") -> bool:
        """Whether the same ids mean the same tokens to both models, as far as can be told."""
        ours, theirs = self._tokens_by_id(), other._tokens_by_id()
        return ours[: len(theirs)] == theirs[: len(ours)]

    def tokenizer_digest(self) -> str:
        """A hash of its tokens, by which a checkpoint knows the request that it belongs to."""
        return tokens_sha256(self._tokens_by_id())

    def batches(
        self, data: Any, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[Any]:
        """Up to `tokens` from all over the split, on the CPU, in sequences of at most `length`."""
        self._refuse_data()

    def data_digest(self, data: Any) -> str | None:
        """A hash of the data, by which a checkpoint knows the request that it belongs to."""
        return None if data is None else data.sha256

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

    def held_out_batches(self, data: Any) -> list[Batch]:
        """A few inputs like those of `healing_batches`, on which healing checks its result."""
        length = self.window_length
        tokens = max(length, 2 * streams.TOKENS_PER_STEP)
        return streams.in_steps(self.batches(data, tokens, length, "val"))

    def training_plan(
        self, student: nn.Module, data: Any, steps: int, workers: Workers
    ) -> streams.HealingPlan | None:
        """For a model that heals best by the recipe that trained it, and not by imitation alone."""
        return None

    def finetuning_plan(
        self, data: Any, batch_size: int | None, context: int | None, seed: int, workers: Workers
    ) -> streams.FinetuningPlan:
        """Steps of `batch_size` sequences, of at most `context` tokens. None is the usual size."""
        raise NotImplementedError

    def held_out_score(self, network: nn.Module, data: Any) -> Scores:
        """A quick score of `network`, a version of this task's own, on inputs never trained on.

        It is empty if nothing can be measured. The first call remembers what it needs of
        `self.network`, so make that call before compressing `self.network` in place.
        """
        if data is None:
            return {}
        if self.can_score(data):
            return vars(self.holding(network).score(data, "val", self.held_out_tokens))
        is_first = self._reference is None or self._reference[0] is not data
        if self._reference is None or is_first:
            batches = self.batches(data, self.held_out_tokens, None, self._held_out_split(data))
            self._reference = data, batches, fidelity.predictions(self.wrap(self.network), batches)
        _, batches, expected = self._reference
        if is_first and network is self.network:
            return self._similarity(expected, expected)
        return self._similarity(fidelity.predictions(self.wrap(network), batches), expected)

    def ruin(self, before: Scores, after: Scores) -> str | None:
        """What was lost between two held-out scores, as a clause, if it makes the model useless."""
        if after.get("agreement", 1) < _RUINOUS_AGREEMENT:
            return f"Only {after['agreement']:.0%} of the predictions are still the original's"
        if after.get("cosine", 1) < _RUINOUS_COSINE:
            return f"The cosine with the original's outputs fell to {after['cosine']:.2f}"
        if after.get("relative_error", 0) > _RUINOUS_ERROR:
            return f"The outputs differ from the original's by {after['relative_error']:.0%}"
        return None

    def holding(self, network: nn.Module) -> Self:
        """The same task, with its tokenizer and corpus, around another network."""
        task = copy(self)
        task.network = network
        return task

    def hearing(self, language: str | None) -> Self:
        """The same task, for speech in this language. With None, the model detects it."""
        if language is not None:
            raise InputError(f"{option('language')} is for a speech model; leave it out.")
        return self

    def record_data(self, network: nn.Module, data: Any, *, trained: bool) -> None:
        """Let a model that was made from this one remember its corpus, if its kind does."""

    def _require_alike(self, original: "Task", outputs_fit: bool = True) -> None:
        is_alike = type(original) is type(self) and original._vocabulary() == self._vocabulary()
        if not (outputs_fit and is_alike and self.reads_like(original)):
            raise InputError(
                "The two models differ in their kind, tokens or outputs; name the one that this "
                f"was made from with {option('original')}."
            )

    @property
    def _text_tokenizer(self) -> Any:
        """Of a processor, only its tokenizer."""
        return self.tokenizer

    def _vocabulary(self) -> object:
        """What two models must have in common to take the same batches."""
        return getattr(self.network, "alphabet", None)

    def _tokens_by_id(self) -> list[tuple[int, str]]:
        """Empty if it has no tokenizer."""
        if isinstance(alphabet := getattr(self.network, "alphabet", None), Alphabet):
            return list(enumerate(alphabet.characters))
        with suppress(InputError):
            if hasattr(self._text_tokenizer, "get_vocab"):
                return tokens_by_id(self._text_tokenizer)
        return []

    def _held_out_split(self, data: Any) -> str:
        return "val"

    def _similarity(self, found: Tensor, expected: Tensor) -> Scores:
        return fidelity.similarity(found, expected)

    def _refuse_data(self) -> NoReturn:
        cause = (
            f"A {type(self.network).__name__} is no language model, translator, transcriber, text "
            f"classifier or text encoder, so pympo cannot make its inputs from {option('data')}"
        )
        if str(getattr(self.network, "main_input_name", "")).startswith("pixel_values"):
            cause = "Vision models are out of scope"
        raise InputError(
            f"{cause}. In Python, pympo.compress and pympo.heal take batches of your own."
        )


class HuggingFaceModel(Task):
    """Any transformers model, with its tokenizer."""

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

        Otherwise sequences have at most 1,024 tokens.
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

    def _vocabulary(self) -> object:
        return self._config.vocab_size

    def _require_known(self, largest_id: int) -> None:
        if largest_id >= (size := self._config.vocab_size):
            raise InputError(
                f"The tokenizer gives the id {largest_id}, and the model has {size} tokens; "
                "use the model's own tokenizer."
            )


def require_finite(score: Score) -> Score:
    if not isfinite(score.loss):
        raise InputError("The model's loss is not finite; check its weights and its dtype.")
    return score
