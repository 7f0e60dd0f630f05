"""Sequence-to-sequence models, such as translators and summarisers, which BLEU scores."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from pympo.data.examples import Examples, read_sources
from pympo.data.scoring import tokens_per_pass
from pympo.errors import InputError, option, require_extra
from pympo.hf import text_models
from pympo.system.progress import remark, track
from pympo.tasks.base import Scores
from pympo.tasks.coverage import general_sentences
from pympo.tasks.encoder_decoder import EncoderDecoder, Written
from pympo.tasks.language import Write
from pympo.tasks.rows import Encoded
from pympo.training.batches import Batch

_LONGEST_SOURCE = 512  # tokens, in a model without a limit of its own
_SHORTEST_LIMIT, _LONGEST_OUTPUT = 128, 512  # tokens; between them, three times the source's
_ADDED_SHARE = 1 / 8  # of the sources' tokens, for each of joined sources and general sentences
_JOINED = 2, 2, 4, 4, 8  # sources in a row
_PREFIX = re.compile(r"[^:\n]{1,60}: ")
_GARBLED_BLEU, _TELLING_BLEU = 15, 5


class Seq2SeqModel(EncoderDecoder):
    metric = "bleu"
    _how_to_add_targets = "give a table with the columns source and target"

    @classmethod
    def matches(cls, network: nn.Module) -> bool:
        return text_models.reads_text(network) and text_models.decodes_text(network)

    @property
    def window_length(self) -> int:
        return self._longest(None if self.positions else _LONGEST_SOURCE)

    def read_data(self, data: Any, **reading: Any) -> Examples:
        require_extra("hf", "Scoring by BLEU", "sacrebleu")
        if isinstance(data, Examples):
            return data
        if data is None:
            raise InputError(f"This model needs a file with one source a line as {option('data')}.")
        if reading.pop("raw", False):
            raise InputError(f"{option('raw')} is for a language model's corpus; leave it out.")
        examples = read_sources(data, **reading)
        self._remark_on_prefixes([text for (text,) in examples.texts])
        return examples

    def batches(
        self, data: Any, tokens: int, length: int | None = None, split: str = "train"
    ) -> list[dict[str, Any]]:
        """Sources with `tokens` in all, and what the network writes for them."""
        return self._teacher_forced([row for _, row in self._encoded(data, split, tokens, length)])

    def calibration_batches(
        self, data: Examples | None, tokens: int | None = None
    ) -> list[Batch] | None:
        """With longer sources and general prose, for the reasons that coverage.py gives."""
        if data is None:
            return None
        length, tokens = self.window_length, tokens or self.default_calibration_tokens
        chosen = dict(self._encoded(data, "train", tokens, length))
        rows, sources = list(chosen.values()), [data.texts[k][0] for k in chosen]
        share = _ADDED_SHARE * sum(len(row["input_ids"]) for row in rows)
        for texts in _unlike(sources):
            room = share
            while room > 0 and (text := next(texts, None)):
                row = self._tokenised((text,), length)
                room -= len(ids := row["input_ids"])
                if 4 * ids.count(self.tokenizer.unk_token_id) < len(ids):
                    rows.append(row)
        return self._teacher_forced(rows)

    def stream(self, prompt: str | None, count: int, write: Write, **settings: Any) -> None:
        if not (prompt and prompt.strip()):
            raise InputError(f"This model needs a source; give it as {option('prompt')}.")
        self._remark_on_prefixes([prompt])
        row = self._tokenised((prompt,), 2**20)
        self._require_known(max(row["input_ids"], default=0))
        if not 0 < len(row["input_ids"]) <= (self.positions or 2**14):
            raise InputError(
                f"The source has {len(row['input_ids']):,} tokens, and the model takes 1 to "
                f"{self.positions or 2**14:,}; change {option('prompt')}."
            )
        if count:
            write(self._decoded(self._generated(self._padded([row]), count, **settings)[0]))

    def ruin(self, before: Scores, after: Scores) -> str | None:
        """Targets decide if the original comes near them, since good texts may differ widely."""
        if before.get("bleu", 0) < _TELLING_BLEU:
            return super().ruin(before, after)
        if 2 * after["bleu"] >= before["bleu"]:
            return None
        return f"BLEU fell from {before['bleu']:.1f} to {after['bleu']:.1f}"

    def _rows(self, data: Examples, split: str, limit: int | None) -> list[int]:
        return [k for k, _ in self._encoded(data, split, limit, None)]

    def _written(self, data: Examples, rows: Sequence[int]) -> Written:
        encoded = [self._row(data, k, self._longest(None)) for k in rows]
        return dict(zip(rows, self._outputs(encoded, "Scoring"), strict=True))

    def _measure(self, texts: list[str], references: list[str]) -> float:
        """sacreBLEU's default, from 0 to 100. Texts of under four words use shorter n-grams."""
        from sacrebleu import BLEU

        if texts == references:  # even if they are empty
            return 100.0
        return BLEU(effective_order=True, force=True).corpus_score(texts, [references]).score

    def _is_garbled(self, score: float) -> bool:
        return score < _GARBLED_BLEU

    def _longest(self, length: int | None) -> int:
        return super()._longest(length or (None if self.positions else _LONGEST_SOURCE))

    def _tokenised(self, texts: tuple[str, ...], longest: int) -> Encoded:
        row = super()._tokenised(texts, longest)
        return {name: row[name] for name in ("input_ids", "attention_mask")}

    def _outputs(self, rows: list[Encoded], description: str) -> list[Tensor]:
        outputs: dict[int, Tensor] = {}
        for chosen in track(list(self._by_length(rows)), description):
            inputs = self._padded([rows[k] for k in chosen])
            count = min(max(_SHORTEST_LIMIT, 3 * inputs["input_ids"].shape[1]), _LONGEST_OUTPUT)
            outputs.update(zip(chosen, self._generated(inputs, count), strict=True))
        return [outputs[k] for k in range(len(rows))]

    def _teacher_forced(self, rows: list[Encoded]) -> list[dict[str, Any]]:
        """Batches of rows of like length, in which each output but its last token is an input."""
        fed = [ids[:-1] for ids in self._outputs(rows, "Running the original")]
        at_once = tokens_per_pass(self.device, self._config.vocab_size)
        groups: list[list[int]] = [[]]
        sizes = (max(len(row["input_ids"]), len(ids)) for row, ids in zip(rows, fed, strict=True))
        for size, k in sorted((size, k) for k, size in enumerate(sizes)):
            if groups[-1] and (len(groups[-1]) + 1) * size > at_once:
                groups.append([])
            groups[-1].append(k)
        return [
            self._padded([rows[k] for k in group])
            | {
                "decoder_input_ids": pad_sequence([fed[k] for k in group], True),
                "decoder_attention_mask": pad_sequence(
                    [torch.ones_like(fed[k]) for k in group], True
                ),
                "use_cache": False,
            }
            for group in groups
        ]

    def _remark_on_prefixes(self, sources: list[str]) -> None:
        """T5 learns its job from a prefix. Flan-T5 lists the same ones, and needs none."""
        tasks = getattr(self.network.config, "task_specific_params", None) or {}
        known = [
            each["prefix"]
            for each in tasks.values()
            if isinstance(each, dict) and each.get("prefix")
        ]
        if known and not any(map(_PREFIX.match, sources)):
            remark(
                f"No source starts with a prefix. The model knows {', '.join(map(repr, known))}."
            )


def _unlike(sources: list[str]) -> tuple[Iterator[str], Iterator[str]]:
    """Several sources joined, and general sentences. Both get the prefix that most sources have."""
    prefixes = Counter(found[0] if (found := _PREFIX.match(text)) else "" for text in sources)
    prefix, count = prefixes.most_common(1)[0]
    prefix = prefix if 4 * count > len(sources) and count > 1 else ""
    bare = cycle(text.removeprefix(prefix) for text in sources if text.startswith(prefix))
    joined = (prefix + " ".join(next(bare) for _ in range(count)) for count in cycle(_JOINED))
    return joined, (prefix + sentence for sentence in general_sentences())
