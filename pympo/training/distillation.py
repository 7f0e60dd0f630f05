"""Knowledge distillation: a student learns to give a teacher's outputs, for any kind of model."""

from collections.abc import Callable
from functools import cache
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.discovery import count_parameters
from pympo.nn.formats import Quantised
from pympo.nn.weights import find_weights
from pympo.tensor.networks.wiring import rms
from pympo.training.batches import Batch, call, map_tensors
from pympo.training.inputs import blaming_the_batch
from pympo.training.muon import node_groups
from pympo.training.objectives import Loss, Model, Objective, divergence
from pympo.training.optimisers import Grouping
from pympo.training.outputs import read_output
from pympo.training.precision import Float32Casts, exact_inference, widened
from pympo.training.recipes import Recipe

LossFunction = Callable[[Any, Any], Tensor]
"""From the student's output and the teacher's to the scalar that is minimised."""
_ENOUGH_OUTPUTS = 4_096
_SCALE_STEP = 0.5  # a row's scale is about its largest entry, and moves all of them together
_MUCH_DAMAGE = 0.2  # a divergence in nats, or a squared error over the outputs' mean square


class DistillationLoss(Objective):
    """The divergence of logits, and the squared error of other outputs, over unmasked positions.

    The teacher computes in its own dtype. With `widen`, the student was in half precision and is
    now in float32, so its inputs and its own casts are widened too. `wrap` maps either model to
    the module whose output is compared, such as an embedder with its pooling.
    """

    teacher: nn.Module

    def __init__(
        self,
        teacher: nn.Module,
        loss: LossFunction | None = None,
        logits: bool | None = None,
        widen: bool = False,
        wrap: Callable[[Any], nn.Module] | None = None,
    ) -> None:
        self._wrap = cache(wrap) if wrap else lambda model: model
        self.teacher = self._wrap(teacher)
        self._loss, self._logits, self._widen = loss, logits, widen

    def predict(self, model: Model, batch: Batch) -> Any:
        with blaming_the_batch(self.teacher):
            if model is self.teacher:
                with exact_inference(self.teacher):
                    return call(model, batch)
            if not self._widen:
                return call(self._wrap(model), batch)
            with Float32Casts():
                return call(self._wrap(model), map_tensors(widened, batch))

    def loss(self, model: Model, batch: Batch) -> Loss:
        target = self.predict(self.teacher, batch)
        distance = self.distance(self.predict(model, batch), target, batch)
        return Loss(distance, distance)

    def distance(self, prediction: Any, reference: Any, batch: Batch) -> Tensor:
        if self._loss is not None:
            distance = self._loss(prediction, reference)
            if not isinstance(distance, Tensor) or distance.numel() != 1:
                raise InputError("loss must return a tensor of one number; take a mean in it.")
            return distance.reshape(())
        target = read_output(self.teacher, reference, batch, self._logits)
        output = read_output(self.teacher, prediction, batch, target.are_logits)
        shapes = [[tuple(part.shape) for part in each.parts] for each in (output, target)]
        if shapes[0] != shapes[1]:
            raise InputError(
                "The student gives outputs of shapes {} and the teacher {}; "
                "pass a loss that compares them.".format(*shapes)
            )
        if target.are_logits:
            return divergence(output.parts[0], target.parts[0])
        pairs = zip(output.parts, target.parts, strict=True)
        return torch.stack([(ours - theirs).square().mean() for ours, theirs in pairs]).sum()

    @torch.no_grad()
    def lr_scale(self, student: nn.Module, batch: Batch) -> float:
        """The share of the full learning rate that suits such batches, from 0 to 1.

        Muon normalises its update, so a noisy gradient moves the weights as far as a clear one. The
        rate must therefore be lower where a batch has few outputs to learn from, as a classifier's
        has, and where the student is already close to its teacher.
        """
        if self._loss is not None:
            return 1.0
        reference = self.predict(self.teacher, batch)
        damage = float(self.distance(self.predict(student, batch), reference, batch))
        target = read_output(self.teacher, reference, batch, self._logits)
        if not target.are_logits:
            damage /= sum(float(part.square().mean()) for part in target.parts) or 1.0
        outputs = sum(part.numel() for part in target.parts)
        return min(1, outputs / _ENOUGH_OUTPUTS, max(0, damage) / _MUCH_DAMAGE) ** 0.5


def healing_recipe(steps: int, budget: int, rate: float, bfloat16: bool = False) -> Recipe:
    """A short warm-up, a linear fall and no decay.

    A fitted model starts near its optimum, and momentum carries normalised updates past it. The
    momentum's horizon, 1 / (1 − β), is therefore kept to a 24th of the run, which leaves time to
    come back.
    """
    momentum = min(Recipe.momentum, max(0.5, 1 - 24 / steps))
    warmup = max(1, min(steps // 10, 100))
    return Recipe(
        steps,
        learning_rate=rate,
        warmup=warmup,
        momentum=momentum,
        weight_decay=0.0,
        budget=budget,
        bfloat16=bfloat16,
    )


def is_rounded(model: nn.Module) -> bool:
    """Whether any of its weights is held as integers, of which only the scales can learn."""
    return any(isinstance(module, Quantised) for module in model.modules())


def by_kind(student: nn.Module) -> Grouping:
    """Muon takes the weights of linear layers, and AdamW the rest.

    AdamW moves all entries of a matrix alike, so a few huge activations magnify its step a
    hundredfold. Muon's step is bounded in every direction.
    """
    layers = (layer for w in find_weights(student) if not w.embeddings for layer in w.layers)
    hidden = {parameter for layer in layers for parameter in layer.parameters()}
    return lambda _, p: "vector" if p.ndim < 2 else "hidden" if p in hidden else "outer"


@torch.no_grad()
def default_learning_rate(student: nn.Module, lr_scale: float) -> float:
    """lr_scale · min(0.1, 17 / √parameters) · the median RMS of the weights.

    So steps are in proportion to the weights, and smaller where more of them move at once.
    """
    nodes = node_groups(student)
    sizes = [
        rms(p.float()) for p in student.parameters() if p.ndim > 1 and nodes.get(p) != "vector"
    ]
    rounded = (module for module in student.modules() if isinstance(module, Quantised))
    sizes += [rms(weight.scales.float()) * _SCALE_STEP for weight in rounded]
    share = min(0.1, 17 / max(1, count_parameters(student)) ** 0.5)
    return float(f"{lr_scale * share * (median(sizes or [1.0]) or 1.0):.2g}")
