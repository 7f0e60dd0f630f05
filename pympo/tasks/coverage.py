"""Adding to a calibration what it lacks, so that compression does not spoil other inputs.

Compression spends its bytes on what calibration shows it. Short sentences never reach the later
positions, and one kind of text never excites the directions that another needs. So batches of
tokens gain rows of the model's full length, and passages of general text. That text is Python's own
documentation and source code, which every installation has.
"""

import random
import re
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import cycle, islice
from math import ceil
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pympo.compression.calibration import LongRow
from pympo.data.corpus import read_corpus
from pympo.data.sources import PYTHON_DOCS
from pympo.errors import InputError, PympoError
from pympo.hf import text_models
from pympo.hf.sentence_transformers import live_transformer
from pympo.nn.discovery import Embedding
from pympo.system.modes import without_dropout
from pympo.tasks.base import HuggingFaceModel, Task
from pympo.training.batches import Batch, call, to_device
from pympo.training.inputs import blaming_the_batch

_JOINED_SHARE, _GENERAL_SHARE = 1 / 4, 1 / 4  # of the given tokens
_LONGEST = 1_024  # tokens, unless the model has learned more positions
_CHARACTERS_PER_TOKEN = 8  # more than any usual text has
_PLAIN_SENTENCE = re.compile(r"(?<=\. )[A-Z][A-Za-z ,;-]{30,300}\.(?= )")
_TEXT_INPUTS = {"input_ids", "attention_mask", "token_type_ids", "labels"}


def with_coverage(task: Task, batches: Sequence[Batch]) -> list[Batch]:
    """The batches, and after them long rows. Inputs other than plain tokens gain nothing."""
    is_seq2seq = getattr(getattr(task.network, "config", None), "is_encoder_decoder", False)
    texts = [*map(_unwrapped, batches)]
    if not texts or is_seq2seq or not all(map(_is_text, texts)):
        return list(batches)
    rows = [row for batch in texts for row in _unpadded_rows(batch)]
    tokens, longest = sum(map(len, rows)), max(map(len, rows), default=0)
    if not tokens or not (length := _full_length(task, texts[0])):
        return list(batches)
    added = list(_general_rows(task, length, _GENERAL_SHARE * tokens))
    if longest < length:
        added += _joined_rows(rows, length, ceil(_JOINED_SHARE * tokens / length))
    typical = tokens / len(rows)
    return [*batches, *(LongRow(_like(texts[0], row), len(row) / typical) for row in added)]


def _unwrapped(batch: Batch) -> Batch:
    """A tensor that is the only argument, without its tuple."""
    is_lone = isinstance(batch, tuple | list) and len(batch) == 1 and isinstance(batch[0], Tensor)
    return batch[0] if is_lone else batch


def _is_text(batch: Batch) -> bool:
    if isinstance(batch, Mapping):
        ids, mask = batch.get("input_ids"), batch.get("attention_mask")
        is_plain = batch.keys() <= _TEXT_INPUTS and _is_text(ids)
        return is_plain and (mask is None or mask.shape == batch["input_ids"].shape)
    return isinstance(batch, Tensor) and batch.ndim == 2 and batch.dtype in (torch.int, torch.long)


def _unpadded_rows(batch: Batch) -> list[Tensor]:
    ids = (batch["input_ids"] if isinstance(batch, Mapping) else batch).cpu().long()
    if isinstance(batch, Mapping) and (mask := batch.get("attention_mask")) is not None:
        return [row[kept] for row, kept in zip(ids, mask.cpu().bool(), strict=True)]
    return list(ids)


def _like(example: Batch, row: Tensor) -> Batch:
    if isinstance(example, Mapping):
        inputs = {"input_ids": row[None], "attention_mask": torch.ones_like(row)[None]}
        return {name: value for name, value in inputs.items() if name in example}
    return row[None]


def _full_length(task: Task, batch: Batch) -> int | None:
    if not isinstance(task, HuggingFaceModel):
        return task.positions or _learned_positions(task, batch)
    network = live_transformer(task.network) or task.network
    if task.positions and text_models.has_learned_positions(network, task.positions):
        return task.positions
    return min(task.window_length, _LONGEST)


@torch.no_grad()
def _learned_positions(task: Task, batch: Batch) -> int | None:
    """The rows of a table in which a model looks up 0, 1, 2, …, if it takes that many tokens."""
    network, heights = task.network, []
    first = _unpadded_rows(batch)[0]
    first = first[:1].repeat(len(first))  # so that the tokens themselves do not count up

    def note(table: Any, ids: tuple[Tensor, ...]) -> None:
        if ids and ids[0].flatten().tolist() == list(range(len(first))):
            heights.append(table.num_embeddings)

    def run(row: Tensor) -> None:
        with without_dropout(network), blaming_the_batch(network):
            call(network, to_device(_like(batch, row), task.device))

    with suppress(InputError):
        with ExitStack() as stack:
            for table in (each for each in network.modules() if isinstance(each, Embedding)):
                stack.enter_context(table.register_forward_pre_hook(note))
            run(first)
        if len(first) > 1 and heights:
            run(first[:1].repeat(min(heights)))
            return min(heights)
    return None


def _joined_rows(rows: list[Tensor], length: int, count: int) -> list[Tensor]:
    """Rows from all over the list, one after another, and repeated if they are too few."""
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    text = torch.cat([rows[k] for k in order])
    return list(text.repeat(ceil(count * length / len(text)))[: count * length].split(length))


def _general_rows(task: Task, length: int, tokens: float) -> Iterator[Tensor]:
    """Prose and code in turn, at the full length and at shorter ones.

    A passage that is mostly unknown tokens, as for a model of proteins, is left out.
    """
    if not isinstance(task, HuggingFaceModel):
        return
    try:
        tokenizer = task.tokenizer
    except PympoError:  # the caller gave batches, and no tokenizer
        return
    lengths = [max(2, length // part) for part in (1, 1, 4, 4, 4, 4, 8, 8, 8, 8)]
    count = ceil(tokens * len(lengths) / sum(lengths))
    passages = _general_passages(count, length * _CHARACTERS_PER_TOKEN)
    for passage, most in zip(passages, cycle(lengths)):
        try:
            ids = tokenizer(passage, truncation=True, max_length=most)["input_ids"]
        except Exception:  # what a tokenizer without an unknown token raises has no narrower type
            continue
        if len(ids) > 2 * ids.count(tokenizer.unk_token_id) + 2:
            yield torch.tensor(ids)


def general_sentences() -> list[str]:
    """Those of the prose that have no code in them, in a fixed random order."""
    sentences = sorted(set(_PLAIN_SENTENCE.findall(" ".join(_prose().split()))))
    random.Random(0).shuffle(sentences)
    return sentences


def _prose() -> str:
    docs = read_corpus(PYTHON_DOCS)
    return docs.text(docs.span("all"))


def _general_passages(count: int, characters: int) -> Iterator[str]:
    prose = _prose()
    modules = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    code = "\n".join(module.read_text("utf-8", "replace") for module in modules)
    for k, text in enumerate(islice(cycle([prose, code or prose]), count)):
        start = text.find("\n", len(text) * k // count) + 1
        yield text[start : start + characters]
