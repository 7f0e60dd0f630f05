"""The two tasks. Each has training batches, a tuning slice and a test."""

from abc import ABC, abstractmethod
from copy import deepcopy
from pathlib import Path
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.adapters.methods import Roles
from pympo.api.models import open_task
from pympo.data import windows
from pympo.data.corpus import read_corpus
from pympo.data.labelled import LabelledTexts, read_labelled
from pympo.hf.heads import with_new_head
from pympo.nn.discovery import is_transposed, linear_layers, matrix_of
from pympo.system.devices import Workers
from pympo.tasks import CausalModel, TextClassifier
from pympo.tasks.streams import FinetuningPlan
from pympo.training.batches import Batch
from pympo.training.precision import exact_inference


class Workload(ABC):
    roles: ClassVar[Roles]
    retrains: ClassVar[bool] = False
    """Whether the runs that are tested also train on what the search held out."""
    steps: int
    scored: dict[str, list[Batch]]
    """The batches (inputs, targets) of "tuning" and of "test"."""

    @abstractmethod
    def fresh(self) -> tuple[nn.Module, list[nn.Parameter]]:
        """The model, and the parameters of its new head."""

    @abstractmethod
    def plan(self, seed: int, whole: bool = False) -> FinetuningPlan:
        """Only the `whole` training data include the tuning slice."""

    def score(self, model: nn.Module, split: str) -> dict[str, float]:
        """In float32, whatever the precision of training."""
        objective, loss, correct, count = self.plan(0).objective, 0.0, 0, 0
        with exact_inference(model.eval()):
            for batch in self.scored[split]:
                logits, targets = objective.predict(model, batch), batch[1].flatten()
                loss += float(F.cross_entropy(logits, targets, reduction="sum"))
                correct += int((logits.argmax(-1) == targets).sum())
                count += len(targets)
        return {"loss": loss / count, "accuracy": correct / count}


class Shakespeare(Workload):
    """The last tenth of the training text tunes, and the validation text is the test."""

    roles: ClassVar[Roles] = {
        "all": ["c_attn", "c_fc", "c_proj"],
        "keys_and_values": ["c_attn"],  # with the queries, for GPT-2 has the three in one layer
        "attention_out": ["attn.c_proj"],
        "mlp_out": ["mlp.c_proj"],
    }
    retrains = True
    ROWS, CONTEXT, TUNING_WINDOWS, TEST_WINDOWS = 4, 96, 48, 128

    def __init__(self, source: str, text: Path, work: Path, steps: int = 50) -> None:
        task = open_task(source)
        assert isinstance(task, CausalModel)
        self._task, self.steps = task, steps
        self._whole = whole = read_corpus(text)
        _without_conv1d(task.network)
        work.mkdir(parents=True, exist_ok=True)
        (work / "training.txt").write_bytes(whole.text(whole.span("train")).encode())
        self._data, length = read_corpus(work / "training.txt"), self.CONTEXT + 1
        self.scored = {
            split: [
                (batch[:, :-1], batch[:, 1:])
                for batch in windows.spread_batches(
                    task.tokens(corpus, "val"), length, count * length, self.ROWS * length
                )
            ]
            for split, corpus, count in (
                ("tuning", self._data, self.TUNING_WINDOWS),
                ("test", whole, self.TEST_WINDOWS),
            )
        }

    def fresh(self) -> tuple[nn.Module, list[nn.Parameter]]:
        return deepcopy(self._task.network), []

    def plan(self, seed: int, whole: bool = False) -> FinetuningPlan:
        data = self._whole if whole else self._data
        return self._task.finetuning_plan(data, self.ROWS, self.CONTEXT, seed, Workers())


class Sentiment(Workload):
    """Some of the training rows' held-out tenth tune, and the development rows are the test."""

    roles: ClassVar[Roles] = {
        "all": ["q_lin", "k_lin", "v_lin", "out_lin", "lin1", "lin2"],
        "keys_and_values": ["k_lin", "v_lin"],
        "attention_out": ["out_lin"],
        "mlp_out": ["lin2"],
    }
    ROWS, TUNING_ROWS = 32, 512

    def __init__(self, source: str, train: Path, development: Path, steps: int = 48) -> None:
        self._encoder, self.steps = open_task(source).network, steps
        self._data = read_labelled(train, None)
        self._task = TextClassifier(self.fresh()[0])
        test = read_labelled(development, self._data.classes)
        held_out = self._data.indices("val")
        self.scored = {
            "tuning": self._batches(self._data, held_out[: self.TUNING_ROWS]),
            "test": self._batches(test, test.indices("all")),
        }

    def fresh(self) -> tuple[nn.Module, list[nn.Parameter]]:
        return with_new_head(self._encoder, self._data.classes)

    def plan(self, seed: int, whole: bool = False) -> FinetuningPlan:
        return self._task.finetuning_plan(self._data, self.ROWS, None, seed, Workers())

    def _batches(self, data: LabelledTexts, rows: list[int]) -> list[Batch]:
        order, labels = sorted(rows, key=lambda k: len(data.texts[k][0])), torch.tensor(data.labels)
        options: dict[str, Any] = {"padding": True, "truncation": True, "return_tensors": "pt"}
        return [
            (dict(self._task.tokenizer([data.texts[k][0] for k in part], **options)), labels[part])
            for part in torch.tensor(order).split(self.ROWS)
        ]


def _without_conv1d(model: nn.Module) -> None:
    """The same function with `nn.Linear` layers, since PEFT's LoKr does not take GPT-2's own."""
    for name, layer in linear_layers(model).items():
        if is_transposed(layer):
            matrix = matrix_of(layer).detach()
            linear = nn.Linear(matrix.shape[1], len(matrix), device="meta")
            linear.weight = nn.Parameter(matrix.contiguous())
            linear.register_parameter("bias", layer.bias)
            model.set_submodule(name, linear)
