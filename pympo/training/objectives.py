"""What a trainer minimises. An objective alone knows what is in a batch and in a model's output."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.system.devices import in_float64
from pympo.training.batches import Batch, call, count_rows
from pympo.training.cross_entropy import cross_entropy
from pympo.training.precision import exact_inference

Model = Callable[..., Any]
"""The module that is trained, or its compiled form."""


class Loss(NamedTuple):
    """Two means over one pass."""

    minimised: Tensor
    reported: Tensor


class Objective(ABC):
    teacher: nn.Module | None = None
    """The trainer moves it to the device, and runs it without dropout. Autocast spares it."""

    def weight(self, batch: Batch) -> float:
        """How much a pass counts among those of its step: the number of terms in its mean."""
        return count_rows(batch)

    def predict(self, model: Model, batch: Batch) -> Any:
        return call(model, batch)

    @abstractmethod
    def loss(self, model: Model, batch: Batch) -> Loss: ...

    @abstractmethod
    def distance(self, prediction: Any, reference: Any, batch: Batch) -> Tensor:
        """The mean distance of a prediction from an earlier one, by which bonds are scored."""


class NextToken(Objective):
    """Cross-entropy on batches (inputs, targets), each (B, T).

    With a teacher, `share` of each target is its prediction. The reported loss stays the text's.
    """

    def __init__(self, teacher: nn.Module | None = None, share: float = 0.0) -> None:
        self.teacher, self._share = teacher, share

    def weight(self, batch: Batch) -> float:
        return batch[1].numel()

    def predict(self, model: Model, batch: Batch) -> Tensor:
        """Logits (B · T, V)."""
        output = model(batch[0].long())
        return (output if isinstance(output, Tensor) else output.logits).flatten(0, -2)

    def loss(self, model: Model, batch: Batch) -> Loss:
        logits = self.predict(model, batch)
        on_text = cross_entropy(logits, batch[1].flatten().long())
        if self.teacher is None:
            return Loss(on_text, on_text)
        with exact_inference(self.teacher):
            target = self.predict(self.teacher, batch).softmax(-1, dtype=on_text.dtype)
        return Loss(on_text.lerp(F.cross_entropy(logits, target), self._share), on_text)

    def distance(self, prediction: Tensor, reference: Tensor, batch: Batch) -> Tensor:
        return divergence(in_float64(prediction), in_float64(reference))


class Classification(Objective):
    """Cross-entropy on batches (the model's keyword arguments, labels (B,))."""

    def predict(self, model: Model, batch: Batch) -> Tensor:
        return model(**batch[0]).logits

    def loss(self, model: Model, batch: Batch) -> Loss:
        loss = F.cross_entropy(self.predict(model, batch), batch[1])
        return Loss(loss, loss)

    def distance(self, prediction: Tensor, reference: Tensor, batch: Batch) -> Tensor:
        return divergence(in_float64(prediction), in_float64(reference))


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    """KL(softmax(reference) ‖ softmax(logits)) of (…, V), averaged, in float32 or better."""
    dtype = torch.promote_types(logits.dtype, torch.float32)
    log_q, log_p = (x.log_softmax(-1, dtype=dtype) for x in (logits, reference))
    gaps = torch.where(log_p.isneginf(), 0, log_p - log_q)  # a class that is masked out adds 0
    return (log_p.exp() * gaps).sum(-1).mean()
