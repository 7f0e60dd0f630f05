"""Greedy decoding with an exported encoder and decoder. It needs onnxruntime, and not torch."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

ENCODER_FILE, DECODER_FILE = "encoder_model.onnx", "decoder_model_merged.onnx"
USE_CACHE = "use_cache_branch"
"""The decoder's input that says whether the cache has the cross-attention's keys and values."""

Arrays = dict[str, np.ndarray]


class Decoding:
    """The decoder's cache for one batch of sources, which each call extends."""

    def __init__(self, encoder: Any, decoder: Any, sources: Mapping[str, Any]) -> None:
        """`sources` has `input_ids` and `attention_mask`, or `input_features`."""
        given = {each.name: np.asarray(sources[each.name]) for each in encoder.get_inputs()}
        (hidden,) = encoder.run(None, given)
        self._decoder, self.batch_size = decoder, len(hidden)
        self._inputs = {"encoder_hidden_states": hidden, USE_CACHE: np.array([False])}
        if "attention_mask" in given:
            self._inputs["encoder_attention_mask"] = given["attention_mask"]
        self._cache: Arrays = {
            each.name: np.zeros((len(hidden), each.shape[1], 0, each.shape[3]), np.float32)
            for each in decoder.get_inputs()
            if each.name.startswith("past_key_values")
        }

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        """The logits (batch, length, vocabulary) after each of these new tokens."""
        logits, *present = self._decoder.run(
            None, {"input_ids": ids, **self._inputs, **self._cache}
        )
        # The cross-attention's keys and values come with the first step, and are empty after it.
        self._cache |= {n: new for n, new in zip(self._cache, present, strict=True) if new.size}
        self._inputs[USE_CACHE] = np.array([True])
        return logits


class Generator:
    """Takes the likeliest token at each step, of those that generation_config.json allows."""

    def __init__(self, folder: str | Path, options: onnxruntime.SessionOptions | None = None):
        self._sessions = [
            onnxruntime.InferenceSession(Path(folder, name), options, ["CPUExecutionProvider"])
            for name in (ENCODER_FILE, DECODER_FILE)
        ]
        config = json.loads(Path(folder, "config.json").read_bytes())
        limits = config.get("max_target_positions"), config.get("max_position_embeddings")
        self._positions = next(filter(None, limits), sys.maxsize)
        self._settings = json.loads(Path(folder, "generation_config.json").read_bytes())

    def __call__(
        self, sources: Mapping[str, Any], max_new_tokens: int = 256, language: str | None = None
    ) -> list[list[int]]:
        """The ids that it writes for each source, without the opening tokens and the end token.

        `language` is a code such as "de", for Whisper, which otherwise detects it.
        """
        encoder, decoder = self._sessions
        get, step = self._settings.get, Decoding(encoder, decoder, sources)
        start = get("decoder_start_token_id", get("bos_token_id"))
        ids, opening = np.full((step.batch_size, 1), start, np.int64), self._opening(language)
        for choices in map(np.array, opening):
            if len(choices) > 1:
                ids = choices[step(ids)[:, -1, choices].argmax(1), None]
            else:  # a token that is certain shares its step with the one before
                ids = np.column_stack([ids, choices.repeat(len(ids))])
        ends = np.ravel(get("eos_token_id", []))
        words = (ids for ids in get("bad_words_ids") or [] if len(ids) == 1 and ids[0] not in ends)
        banned = [*(get("suppress_tokens") or []), *(token for (token,) in words)]
        rows: list[list[int]] = [[] for _ in ids]
        is_open = np.ones(len(rows), bool)
        for count in range(min(max_new_tokens, self._positions - 1 - len(opening))):
            logits = step(ids)[:, -1]
            logits[:, banned + ([] if count else get("begin_suppress_tokens") or [])] = -np.inf
            ids = logits.argmax(1)[:, None]
            is_open &= (ids != ends).all(1)
            if not is_open.any():
                break
            for row in is_open.nonzero()[0]:
                rows[row].append(int(ids[row, 0]))
        return rows

    def _opening(self, language: str | None) -> list[list[int]]:
        """The choices for each token between the start token and the text."""
        get = self._settings.get
        opening = [[get("forced_bos_token_id")]]
        if ids := get("is_multilingual", True) and get("lang_to_id"):
            languages, task = list(ids.values()), get("task_to_id")[get("task") or "transcribe"]
            if language := language or get("language"):
                if (token := f"<|{language.strip('<|>')}|>") not in ids:
                    raise ValueError(f"{language!r} is not the code of a language of the model.")
                languages = [ids[token]]
            elif not get("task"):  # older fine-tuned models name both by their positions
                forced = dict(get("forced_decoder_ids") or [])
                languages, task = [forced[1]] if forced.get(1) else languages, forced.get(2, task)
            opening += [languages, [task]]
        opening.append([get("no_timestamps_token_id")])
        return [choices for choices in opening if choices != [None]]
