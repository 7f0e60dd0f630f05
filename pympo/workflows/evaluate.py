"""Scoring any model on a user's data."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from pympo.files.models import Name
from pympo.system.devices import choose_device
from pympo.system.progress import Progress, showing
from pympo.tasks import open_task
from pympo.text.labelled import LabelledTexts
from pympo.text.scoring import Score


@dataclass(frozen=True)
class Evaluation(Score):
    split: str
    corpus: str
    """The name of the data."""
    rows: int | None
    """Of a labelled file. Each is one prediction, so `tokens` is the same number."""


def evaluate(
    model: nn.Module | Name,
    data: Any = None,
    split: str | None = None,
    *,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    tokenizer: Any = None,
    device: torch.device | str = "auto",
    progress: Progress = None,
) -> Evaluation:
    """The `.loss` in nats and the `.accuracy` of a model, over `.tokens` predictions.

    `model` is a language model or a text classifier, live or named as for `pympo.load`. A live one
    is scored where it is, without dropout, and is left as it was; `device` places a named one.

    For a language model, `data` is a text file or a built-in corpus, by default the model's own.
    `split` is "val", the last tenth and the default, or "train" or "all". For a classifier, `data`
    is a CSV or TSV file of texts and labels, and the default is "all".

    >>> import pathlib, pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     text = pathlib.Path(folder, "lines.txt")
    ...     _ = text.write_text("Good morrow, my good lord. What news?")
    ...     score = pympo.evaluate("shakespeare-chi16", text, split="all")
    >>> score.tokens, score.loss < 2
    (36, True)
    """
    place = None if isinstance(model, nn.Module) else choose_device(device)
    with showing(progress):
        opened = open_task(model, place, tokenizer)
        read = opened.read_data(data, encoding=encoding, raw=raw, text_field=text_field)
        split = opened.default_split if split is None else split
        score = opened.score(read, split)
    if isinstance(read, LabelledTexts):
        return Evaluation(**vars(score), split=split, corpus=read.name, rows=score.tokens)
    return Evaluation(**vars(score), split=split, corpus=read.record.name, rows=None)
