"""Scoring any model on a user's data."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from pympo.api.models import device_for, open_model, with_tokens_of
from pympo.arguments.base import verb
from pympo.arguments.inference import EvaluateArguments
from pympo.errors import require_extra
from pympo.hf.folder_files import is_onnx_export
from pympo.hf.scripts import scripts_of
from pympo.hf.store import HuggingFaceStore
from pympo.store.base import Store
from pympo.store.names import Name, locate
from pympo.system.cpu import using_threads
from pympo.system.progress import showing
from pympo.tasks import task_for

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
        neighbour_recall: The share of each text's nearest neighbours under the original embedder
            that this one finds too.
        cosine: The mean cosine between the model's vectors and the original's.
        kendall_tau: From −1 to 1, how well a reranker keeps the original's order of passages.
        top_agreement: The share of the queries for which both put the same passage first.
        agreement: The share of the predictions that are the same as the original's.
        relative_error: ‖y − y₀‖ / ‖y₀‖, where y₀ is the original's output.
        bleu: From 0 to 100, of the generated text against the targets.
        word_error_rate: Of the transcripts against the clips' texts.
        bleu_to_original, word_error_rate_to_original: The same, against what the original writes.
    """

    loss: float | None
    accuracy: float | None
    tokens: int
    split: str
    corpus: str
    rows: int | None
    neighbour_recall: float | None = None
    cosine: float | None = None
    kendall_tau: float | None = None
    top_agreement: float | None = None
    agreement: float | None = None
    relative_error: float | None = None
    bleu: float | None = None
    word_error_rate: float | None = None
    bleu_to_original: float | None = None
    word_error_rate_to_original: float | None = None


@verb(EvaluateArguments)
def evaluate(asked: EvaluateArguments) -> Evaluation:
    """Score a model on text: by its loss and accuracy, or by how closely it follows its original.

    Language models, and classifiers whose data have labels, have a loss and an accuracy. Embedders,
    rerankers, other encoders, and classifiers on texts without labels are compared with their
    original. Translators have a BLEU and speech models a word error rate, of what they write:
    against the targets, or else against the original's output.

    Returns:
        An object with `loss` (in nats) and `accuracy` over `tokens` predictions, and with `rows`,
        `split` and `corpus`. A comparison gives `neighbour_recall` and `cosine` for an embedder,
        `kendall_tau` and `top_agreement` for a reranker, `agreement` for logits, and `cosine` and
        `relative_error` for other outputs. What was not measured is None.

    >>> import pathlib, pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     text = pathlib.Path(folder, "lines.txt")
    ...     _ = text.write_text("Good morrow, my good lord. What news?")
    ...     score = pympo.evaluate("shakespeare-chi16", text, split="all")
    >>> score.tokens, score.loss < 2
    (36, True)
    """
    with showing(asked.progress), using_threads(asked.threads):
        device = device_for(asked.model, asked.device)
        network, store = _open(asked.model, device, asked.tokenizer)
        task = task_for(network, asked.tokenizer).hearing(asked.language)
        data, split = task.read_data(asked.data, **asked.reading), asked.split or task.default_split
        can_score, original = task.can_score(data), asked.original
        scores: dict[str, Any] = {"loss": None, "accuracy": None}
        if original is None and not can_score:
            original = store.open_original(network, task.device)
        if original is not None:
            tokenizer = None if scripts_of(network) else asked.tokenizer
            other = task_for(_open(original, task.device, tokenizer)[0], tokenizer)
            if not task.counts_rows:  # outputs for each token need the same tokens
                other = with_tokens_of(task, other)
            scores |= task.compare(other.hearing(asked.language), data, split, _TOKENS_TO_COMPARE)
        if can_score or original is None:
            scores |= vars(task.score(data, split))
    rows = scores["tokens"] if task.counts_rows else None
    return Evaluation(**scores, split=split, corpus=data.name, rows=rows)


def _open(model: nn.Module | Name, device: torch.device, tokenizer: Any) -> tuple[Any, Store]:
    """As `open_model`, but an ONNX folder opens too. It always runs on the CPU."""
    if isinstance(model, nn.Module) or not is_onnx_export(folder := locate(model)):
        return open_model(model, device, tokenizer)
    require_extra("onnx", f"Scoring {folder}", "onnxruntime", "onnx_ir", "onnxscript")
    from pympo.exporters.onnx.stand_in import open_export

    network = open_export(folder)
    return network, HuggingFaceStore(folder) if HuggingFaceStore.matches(network) else Store(folder)
