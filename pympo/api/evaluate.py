"""Scoring any model on a user's data."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from pympo.picogpt.files.models import Name
from pympo.system.devices import choose_device
from pympo.system.progress import Progress, share, showing
from pympo.tasks import open_task

_TOKENS_TO_COMPARE = 2**16  # the outputs of both models are held in memory


@dataclass(frozen=True)
class Evaluation:
    """The scores of a model. Those that were not measured are None.

    Attributes:
        loss: The mean cross-entropy in nats, of the next token or of the label.
        accuracy: The share of the predictions that were right.
        tokens: The number of predictions. A classifier or an embedder makes one for each row.
        split: "val", "train" or "all".
        corpus: The name of the data.
        rows: The number of texts, for a classifier or an embedder.
        cosine: The mean cosine between the model's vectors and the original's.
        neighbour_recall: The share of each text's nearest neighbours under the original embedder
            that this one finds too.
        agreement: The share of the predictions that are the same as the original's.
        relative_error: ‖y − y₀‖ / ‖y₀‖, where y₀ is the original's output.
    """

    loss: float | None
    accuracy: float | None
    tokens: int
    split: str
    corpus: str
    rows: int | None
    cosine: float | None = None
    neighbour_recall: float | None = None
    agreement: float | None = None
    relative_error: float | None = None


def evaluate(
    model: nn.Module | Name,
    data: Any = None,
    split: str | None = None,
    *,
    original: nn.Module | Name | None = None,
    encoding: str | None = None,
    raw: bool = False,
    text_field: str | None = None,
    label_field: str | None = None,
    tokenizer: Any = None,
    device: torch.device | str = "auto",
    progress: Progress = None,
) -> Evaluation:
    """Score a model on text: by its loss and accuracy, or by how closely it follows its original.

    Language models, and classifiers whose data have labels, have a loss and an accuracy. Embedders,
    other encoders, and classifiers on texts without labels are compared with their original.

    Args:
        model: A live model, or anything that `pympo.load` opens. A live one is scored where it is,
            without dropout, and is left as it was.
        data: Text files, a folder, a pattern or a built-in corpus; by default the model's own
            corpus. An embedder takes one text a line, and a classifier one CSV, TSV or JSON file.
        split: "val" is the tenth that pympo never trains or calibrates on, "train" is the rest,
            and "all" is both. The default is "all" for a classifier, and otherwise "val".
        original: The model to compare with, on a fixed sample of at most 65,536 tokens. By
            default, where one is needed, it is the one that `pympo.compress` recorded, which must
            still have the same weights.
        encoding: Of the files, if it is not UTF-8.
        raw: Keep line ends and accents as they are in the files.
        text_field: The column or JSON field that holds the text, or two such as "query,passage".
            By default it is found by its usual names.
        label_field: The one that holds a classifier's labels.
        tokenizer: For a live Hugging Face model that was not loaded from a folder.
        device: Where to put a model that is given by name.
        progress: False hides it. By default it shows on a terminal and in a notebook.

    Returns:
        An object with `loss` (in nats) and `accuracy` over `tokens` predictions, and with `rows`,
        `split` and `corpus`. A comparison gives `cosine` and `neighbour_recall` for an embedder,
        `agreement` for logits, and `cosine` and `relative_error` for other outputs. What was not
        measured is None.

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
        task = open_task(model, place, tokenizer)
        read = task.read_data(
            data, encoding=encoding, raw=raw, text_field=text_field, label_field=label_field
        )
        split = task.default_split if split is None else split
        can_score = task.can_score(read)
        scores: dict[str, Any] = {"loss": None, "accuracy": None}
        if original is None and not can_score and task.original is not None:
            original = task.original.open(task.network).to(task.device)
        if original is not None:
            with share(0.5 if can_score else 1):
                other = open_task(
                    original, None if isinstance(original, nn.Module) else task.device, tokenizer
                )
                scores |= task.compare(other, read, split, _TOKENS_TO_COMPARE)
        if can_score or original is None:
            scores |= vars(task.score(read, split))
    rows = scores["tokens"] if task.counts_rows else None
    return Evaluation(**scores, split=split, corpus=read.name, rows=rows)
