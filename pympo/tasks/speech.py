"""Models that transcribe speech, such as Whisper, which the word error rate scores."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import islice
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from pympo.data.audio import HOW_TO_ADD_TEXTS, Clips, cut_at_pauses, read_clip, read_clips
from pympo.data.distortion import distorted
from pympo.errors import InputError, option, require_extra
from pympo.hf import huggingface, text_models
from pympo.system.devices import Workers
from pympo.system.progress import track
from pympo.tasks import streams
from pympo.tasks.base import Scores
from pympo.tasks.encoder_decoder import EncoderDecoder, Written
from pympo.tasks.language import Write
from pympo.training.batches import Batch

_WINDOW_SECONDS = 30  # for a model without a window of its own
_TOKENS_PER_WINDOW = 256  # what a window counts as, and the most that calibration writes for it
_LONGEST_TRANSCRIPT = 448  # tokens, for one window
_ENCODER_GAIN = 2  # so its errors count four times
_AT_ONCE = 8  # windows
_MOST_HEALING_WINDOWS = 512  # Whisper's take a megabyte each
_GARBLED_RATE, _RUINOUS_RISE, _TELLING_RATE = 0.3, 0.2, 0.7


class _Kind(NamedTuple):
    """Of a window for calibration."""

    fill: float
    """The share of it that clips fill. With 0, it has one clip."""
    is_distorted: bool = True
    settings: dict[str, Any] = {}  # noqa: RUF012 (it is only read)
    is_foreign: bool = False
    """Whether the decoder is told that it hears another language."""


_KINDS = (
    _Kind(1, is_distorted=False),
    _Kind(0, is_distorted=False),
    _Kind(1),
    _Kind(0.5, is_foreign=True),
    _Kind(0.6),
    _Kind(1, settings={"return_timestamps": True}),
    _Kind(0.3),
    _Kind(1),
)


class _HeedingEncoder(nn.Module):
    """The model, with larger gradients in its encoder, which therefore gets more of a size.

    Calibration takes the errors at all positions for independent, but neighbouring frames are alike
    and theirs add up. The encoder is also where another voice differs from the calibration's.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network: Any = network

    def forward(self, **inputs: Any) -> Any:
        def amplify(_encoder: nn.Module, _inputs: Any, output: Any) -> None:
            if output[0].requires_grad:
                output[0].register_hook(lambda gradient: _ENCODER_GAIN * gradient)

        with self.network.get_encoder().register_forward_hook(amplify):
            return self.network(**inputs)


class SpeechModel(EncoderDecoder):
    """Its batches are windows of 30 seconds, which Whisper would fill with padding.

    A window therefore holds several clips. Most of these are distorted, and some transcripts have
    timestamps or are in another language, so that calibration on one voice does not spoil others.
    """

    metric = "word_error_rate"
    held_out_tokens = 32 * _TOKENS_PER_WINDOW
    _how_to_add_targets = HOW_TO_ADD_TEXTS
    _language: str | None = None

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.reads_speech(network) and text_models.decodes_text(network)

    @cached_property
    def tokenizer(self) -> Any:
        """Its processor, which has a `feature_extractor` and a `tokenizer`."""
        if hasattr(self._given, "feature_extractor"):
            return self._given
        if self._origin is None:
            raise InputError("The model came without a processor; pass one as tokenizer=.")
        return huggingface.read_processor(self._origin, self._given)

    def wrap(self, network: nn.Module) -> nn.Module:
        return _HeedingEncoder(network)

    def read_data(self, data: Any, **reading: Any) -> Clips:
        require_extra("audio", "Scoring speech", "soundfile", "soxr", "jiwer")
        if isinstance(data, Clips):
            return data
        if data is None:
            raise InputError(f"A speech model needs a folder of clips as {option('data')}.")
        if reading.get("raw"):
            raise InputError(f"{option('raw')} is for a language model's corpus; leave it out.")
        column = reading.get("text_field") or reading.get("label_field")
        return read_clips(data, self._window / self._rate, reading.get("encoding"), column)

    def batches(
        self, data: Any, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[dict[str, Any]]:
        """A window in each, with what the network writes for it."""
        random, count = np.random.default_rng(0), max(1, tokens // _TOKENS_PER_WINDOW)
        clips, batches = self._endless_clips(data, split, random), {}
        groups = [range(count)[k :: len(_KINDS)] for k in range(len(_KINDS))]
        groups = [each[k : k + _AT_ONCE] for each in groups for k in range(0, len(each), _AT_ONCE)]
        for group in track(groups, "Running the original"):
            kind = _KINDS[group[0] % len(_KINDS)]
            windows = [self._filled(clips, kind, random) for _ in group]
            settings = self._settings(kind, len(group), random)
            outputs = self._generated(self._features(windows), _TOKENS_PER_WINDOW, **settings)
            for k, window, ids in zip(group, windows, outputs, strict=True):
                fed = {"decoder_input_ids": ids[None, :-1], "use_cache": False}
                batches[k] = self._features([window]) | fed
        return [batches[k] for k in range(count)]

    def calibration_batches(
        self, data: Clips | None, tokens: int | None = None
    ) -> list[Batch] | None:
        if data is None:
            return None
        return self.batches(data, tokens or self.default_calibration_tokens)

    def healing_batches(self, data: Clips, steps: int, workers: Workers) -> streams.BatchStream:
        """A window for each worker in each step."""
        count = min(steps * workers.count, _MOST_HEALING_WINDOWS)
        batches = self.batches(self.read_data(data), count * _TOKENS_PER_WINDOW)
        return streams.shuffled_stream(batches, workers)

    def held_out_batches(self, data: Clips) -> list[Batch]:
        return self.batches(data, 4 * _TOKENS_PER_WINDOW, None, "val")

    def hearing(self, language: str | None) -> Self:
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        if language is None:
            return self
        if not self._languages:
            raise InputError(
                f"The model has no choice of language; leave out {option('language')}."
            )
        token = f"<|{TO_LANGUAGE_CODE.get(language.lower(), language.lower())}|>"
        if token not in self._languages:
            raise InputError(
                f"The model does not know the language {language!r:.40}; give {option('language')} "
                "a code such as de, or an English name such as german."
            )
        task = copy(self)
        task._language = token
        return task

    def stream(self, prompt: str | None, count: int, write: Write, **settings: Any) -> None:
        if prompt is None:
            raise InputError(f"A speech model needs the path of a clip as {option('prompt')}.")
        pieces, space = cut_at_pauses(read_clip(prompt, self._rate), self._window), ""
        for piece in pieces if count else ():
            if text := self._decoded(
                self._generated(self._features([piece]), count, **settings)[0]
            ):
                write(space + text)
                space = " "

    def ruin(self, before: Scores, after: Scores) -> str | None:
        """Where the original itself errs much, its copy may differ from it and be no worse."""
        old, new = (scores.get(self.metric, 1) for scores in (before, after))
        if old >= _TELLING_RATE:
            return super().ruin(before, after)
        if new <= old + _RUINOUS_RISE or 4 * after["garbled"] <= after["tokens"]:
            return None
        return f"The word error rate rose from {old:.1%} to {new:.1%}"

    @property
    def _text_tokenizer(self) -> Any:
        return self.tokenizer.tokenizer

    @property
    def _rate(self) -> int:
        return self.tokenizer.feature_extractor.sampling_rate

    @property
    def _window(self) -> int:
        """In samples."""
        return getattr(self.tokenizer.feature_extractor, "n_samples", _WINDOW_SECONDS * self._rate)

    @property
    def _languages(self) -> dict[str, int]:
        """Whisper's tokens for them, such as <|en|>, with their ids."""
        settings = vars(self.network.generation_config)
        return (settings.get("is_multilingual", True) and settings.get("lang_to_id")) or {}

    def _generated(self, inputs: dict[str, Any], count: int, **settings: Any) -> list[Tensor]:
        stated = {"language": self._language} if self._language else {}
        return super()._generated(inputs, count, **stated | settings)

    def _settings(self, kind: _Kind, count: int, random: np.random.Generator) -> dict[str, Any]:
        """Those of the kind that the model has. Whisper lists its commonest languages first."""
        if kind.is_foreign and len(self._languages) > 1:
            others = sorted(self._languages, key=self._languages.__getitem__)[1 : 2 * _AT_ONCE]
            return {"language": random.choice(others, count, len(others) < count).tolist()}
        has_timestamps = hasattr(self.network.generation_config, "no_timestamps_token_id")
        return kind.settings if has_timestamps else {}

    def _endless_clips(
        self, data: Clips, split: str, random: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The split's clips that are not silent, again and again. A long one gives an excerpt."""
        rows = data.indices(split)
        while True:
            has_sound = False
            for clip in (data.clips[k] for k in random.permutation(rows)):
                seconds = min(clip.seconds, self._window / self._rate)
                start = clip.start + random.uniform(0, clip.seconds - seconds)
                if (samples := read_clip(clip.path, self._rate, start, seconds)).any():
                    has_sound = True
                    yield samples
            if not has_sound:
                raise InputError(f"The clips of {data.name} are silent; give clips of speech.")

    def _filled(
        self, clips: Iterator[np.ndarray], kind: _Kind, random: np.random.Generator
    ) -> np.ndarray:
        """Clips with pauses between them. The window's end may cut the last, as in a long one."""
        parts: list[np.ndarray] = []
        while not parts or sum(map(len, parts)) < 0.9 * kind.fill * self._window:
            clip = distorted(next(clips), self._rate, random) if kind.is_distorted else next(clips)
            parts += [clip, np.zeros(round(random.uniform(0.05, 0.4) * self._rate), np.float32)]
        return np.concatenate(parts[:-1])[: self._window]

    def _features(self, windows: list[np.ndarray]) -> dict[str, Tensor]:
        """The model's inputs. Whisper's are padded to its window, and others' to the longest."""
        extractor, shortest = self.tokenizer.feature_extractor, self._rate // 10
        windows = [np.pad(each, (0, max(0, shortest - len(each)))) for each in windows]
        padding = "max_length" if hasattr(extractor, "n_samples") else "longest"
        inputs = extractor(windows, sampling_rate=self._rate, padding=padding, return_tensors="pt")
        dtype = self.network.dtype
        return {name: x.to(dtype) if x.is_floating_point() else x for name, x in inputs.items()}

    def _rows(self, data: Any, split: str, limit: int | None) -> list[int]:
        rows, chosen = data.indices(split), list[int]()
        if limit is None:
            return rows
        for k in np.random.default_rng(0).permutation(rows).tolist():
            limit -= _TOKENS_PER_WINDOW * ceil(data.clips[k].seconds * self._rate / self._window)
            if chosen and limit < 0:
                break
            chosen.append(k)
        return chosen

    def _written(self, data: Any, rows: Sequence[int]) -> Written:
        """Each clip is transcribed by itself, and a long one piece by piece."""
        written: dict[int, list[Tensor]] = {k: [] for k in rows}
        pieces = (
            (k, piece)
            for k in track(sorted(rows, key=lambda k: data.clips[k].seconds), "Scoring")
            for path, start, seconds in [data.clips[k]]
            for piece in cut_at_pauses(read_clip(path, self._rate, start, seconds), self._window)
        )
        while group := list(islice(pieces, _AT_ONCE)):
            inputs = self._features([piece for _, piece in group])
            for (k, _), ids in zip(
                group, self._generated(inputs, _LONGEST_TRANSCRIPT), strict=True
            ):
                written[k].append(ids)
        return {k: torch.cat(parts) for k, parts in written.items()}

    def _normaliser(self, written: Iterable[Tensor]) -> Callable[[str], str]:
        """Whisper's. That for English also unifies numbers, contractions and spellings."""
        from transformers.models.whisper import english_normalizer

        english = self._languages.get("<|en|>")
        votes = [english is None or english in ids[:2] for ids in written]
        if self.network.config.model_type != "whisper" or 2 * sum(votes) < len(votes):
            return english_normalizer.BasicTextNormalizer()
        spellings = getattr(self._text_tokenizer, "english_spelling_normalizer", None)
        return english_normalizer.EnglishTextNormalizer(spellings or {})

    def _measure(self, texts: list[str], references: list[str]) -> float:
        """(substitutions + deletions + insertions) / the words of the references."""
        import jiwer

        return float(jiwer.wer(references, texts))

    def _is_garbled(self, score: float) -> bool:
        return score > _GARBLED_RATE
