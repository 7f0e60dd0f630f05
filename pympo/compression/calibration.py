"""Running data through a model, to learn what each layer sees and how much its outputs matter."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from pympo.compression.statistics import LayerStatistics
from pympo.compression.tables import Banding, TableStatistics
from pympo.errors import InputError
from pympo.nn.discovery import count_bytes
from pympo.nn.indirect import is_convolution, matrix_input, matrix_output
from pympo.nn.weights import Weight
from pympo.system.modes import differentiable_eval
from pympo.system.progress import track, warn
from pympo.training.batches import Batch, call, to_device
from pympo.training.inputs import blaming_the_batch
from pympo.training.outputs import is_padded, read_output

Statistics = LayerStatistics | TableStatistics
_GROUP_BYTES = 1.5e9
_GROUP_SHARE = 0.25  # of the memory that the model leaves on a GPU; activations need the rest
_AT_ONCE = 256  # predictions, each of which may span a whole vocabulary
_ALWAYS_FULL = 1_024  # up to this width, full covariances cost little more


@dataclass(frozen=True)
class LongRow:
    """A batch of one sequence, which has as many tokens as `rows` of the other batches' rows.

    If the model pools a sequence into one output, the gradient at each token falls with the length.
    A long row's gradient is therefore multiplied by `rows`, so that all tokens count alike.
    """

    batch: Batch
    rows: float


class _RandomSigns:
    """Each row is a window, at a random place, of one sequence of ±1 that is kept on the device.

    So a row costs one random number however wide it is, and every device gets the same signs.
    """

    _PLACES = 2**18

    def __init__(self) -> None:
        self._generator = torch.Generator().manual_seed(0)
        self._sequence = torch.empty(0)

    def like(self, output: Tensor) -> Tensor:
        width = output.shape[-1] if output.ndim else 1
        if len(self._sequence) < self._PLACES + width:
            bits = torch.randint(2, (self._PLACES + width,), generator=self._generator)
            self._sequence = (2.0 * bits - 1).to(output.device)
        starts = torch.randint(
            self._PLACES, (output.shape[:-1].numel(),), generator=self._generator
        )
        windows = self._sequence.unfold(0, width, 1)[starts.to(output.device)]
        return windows.reshape(output.shape).to(output.dtype)


class Calibration:
    """Measures weights in groups that fit in memory, with one pass over the batches for each.

    With `sensitivities` it also measures gradients, and takes `tables` for embeddings or heads.
    With `full_inputs` every weight gets its inputs' whole covariance, as rounding needs.
    A position that is masked has no gradient. That is how it is left out, so no layer's rows have
    to be matched with a mask, however the model reshapes them.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Batch] | None,
        sensitivities: bool = False,
        tables: Mapping[Weight, Banding] | None = None,
        logits: bool | None = None,
        full_inputs: bool = False,
    ) -> None:
        self._full_inputs = full_inputs
        self._model, self._batches, self._logits = model, batches, logits
        self._sensitivities, self.tables = sensitivities, tables or {}
        self._latest: dict[bool, dict[Weight, Statistics]] = {False: {}, True: {}}
        self._reached_any = False
        self._input_sums: list[tuple[Weight, Tensor]] = []  # of the current batch's calls
        self.has_data = batches is not None
        self.classes = 0
        """How many logits the model predicts, if it does."""
        self.loss_unit = 0.0
        """A loss increase over this is the mean KL divergence, or the relative squared error."""

    def measure(
        self, weights: Iterable[Weight], full: bool, description: str
    ) -> Iterator[tuple[Weight, Statistics | None]]:
        """Each weight, in any order, with None if the data miss it. The model is left as it was."""
        weights = list(weights)
        if self._batches is None:
            yield from ((weight, None) for weight in track(weights, description))
            return
        kept = self._latest[full] | {
            weight: stats for weight, stats in self._latest[False].items() if stats.full_covariance
        }
        missing = [weight for weight in weights if weight not in kept]
        groups = list(self._groups(missing, full))
        yield from _reached({w: kept[w] for w in weights if w in kept}, description)
        del kept
        for group in groups:
            self._latest[full] = {}  # the last group's sums go before the next one's come
            self._latest[full] = {weight: self._statistics(weight, full) for weight in group}
            self._run(self._latest[full].values(), self._batches)
            yield from _reached(self._latest[full], description)
        if missing and not self._reached_any:
            raise InputError(
                "The calibration data reached no layer; give at least one batch of inputs."
            )

    def at_hand(self, weights: Sequence[Weight]) -> dict[Weight, int]:
        """Those whose full statistics need no further pass, each with the positions that it saw."""
        if self._batches is None:
            return dict.fromkeys(weights, 0)
        return {w: s.positions for w, s in self._latest[False].items() if s.full_covariance}

    def _statistics(self, weight: Weight, full: bool) -> Statistics:
        if weight in self.tables:
            return TableStatistics(weight, self.tables[weight])
        return LayerStatistics(weight, full or self._is_always_full(weight), self._sensitivities)

    def _is_always_full(self, weight: Weight) -> bool:
        if is_convolution(weight.layers[0]):  # autograd gives no gradient for each of its patches
            return True
        out, into = weight.shape
        return max(out, into) <= _ALWAYS_FULL or (self._full_inputs and out < into)

    def _groups(self, weights: list[Weight], full: bool) -> Iterator[list[Weight]]:
        group: list[Weight] = []
        total, room = 0, _room_for_statistics(self._model)
        for weight in weights:  # up to three sums of squares, in float32
            size = 12 * min(weight.shape) ** 2
            if weight not in self.tables and (full or self._is_always_full(weight)):
                size += 4 * max(weight.shape) ** 2
            if group and total + size > room:
                yield group
                group, total = [], 0
            group.append(weight)
            total += size
        if group:
            yield group

    def _run(self, statistics: Collection[Statistics], batches: Sequence[Batch]) -> None:
        model, self.loss_unit = self._model, 0.0
        device = next(model.parameters()).device
        # Added to every layer's output: its gradient passes them all, and skips the weights'.
        anchor = torch.zeros((), device=device, requires_grad=True)
        signs = _RandomSigns()
        with ExitStack() as stack:
            stack.enter_context(_layer_by_layer(model))
            for stats in statistics:
                for layer in stats.weight.layers:
                    before, after = (partial(h, stats, anchor) for h in (_before, self._after))
                    stack.enter_context(layer.register_forward_pre_hook(before, with_kwargs=True))
                    stack.enter_context(layer.register_forward_hook(after, with_kwargs=True))
            for batch in track(batches, "Calibrating"):
                batch, rows = (batch.batch, batch.rows) if type(batch) is LongRow else (batch, 1)
                batch = to_device(batch, device)
                if self._sensitivities or is_padded(batch, model):
                    if self._backward(batch, rows, anchor, signs):
                        continue
                    warn("The model's output has no gradient, so masked positions count too.")
                with torch.no_grad():
                    self._forward(batch)
        for stats in statistics:
            if isinstance(stats, TableStatistics):
                stats.note_classes(self.classes)

    def _forward(self, batch: Batch) -> Any:
        """The layers' inputs are checked together afterwards, since a check waits for a GPU."""
        self._input_sums = []
        with blaming_the_batch(self._model):
            output = call(self._model, batch)
        if self._input_sums:
            weights, sums = zip(*self._input_sums, strict=True)
            if not all(are_finite := torch.stack(sums).isfinite().tolist()):
                name = weights[are_finite.index(False)].name or "the layer"
                raise InputError(
                    f"The calibration data give {name} inputs that are not finite; check the data."
                )
        return output

    @torch.enable_grad()
    def _backward(self, batch: Batch, rows: float, anchor: Tensor, signs: _RandomSigns) -> bool:
        output = read_output(self._model, self._forward(batch), batch, self._logits)
        if not (parts := [part for part in output.parts if part.requires_grad]):
            if self._sensitivities and self._input_sums:
                raise InputError("A budget with calibration needs a differentiable output.")
            return self._sensitivities
        self.classes = parts[0].shape[-1] if output.are_logits else 0
        probes = []
        for part in parts:
            scale = rows if part.shape[:-1].numel() == 1 else 1
            unit = 2 * len(part) if self.classes else float(part.detach().norm()) ** 2
            self.loss_unit += scale * unit
            probes.append(_probe(part, output.are_logits, signs.like(part).mul_(scale)))
        torch.autograd.grad(parts, anchor, probes, allow_unused=True)
        return True

    def _after(
        self, stats: Statistics, anchor: Tensor, layer: nn.Module, args: Any, kwargs: Any, y: Tensor
    ) -> Tensor:
        self._reached_any = True
        x = matrix_input(layer, args, kwargs).detach()
        self._input_sums.append((stats.weight, x.sum(dtype=torch.float32)))
        if torch.is_grad_enabled():
            add, y = stats.observe(layer, x.clone(), matrix_output(layer, y.detach())), y + anchor
            y.register_hook(lambda g: add(matrix_output(layer, g)))
        elif not self._sensitivities:
            stats.observe(layer, x, matrix_output(layer, y))(None)
        return y


def _before(stats: Statistics, anchor: Tensor, _: nn.Module, args: Any, kwargs: Any) -> Any:
    if stats.at_inputs is None or not torch.is_grad_enabled():
        return None
    x = [*args, *kwargs.values()][0] + anchor  # a tensor of its own, with this layer's gradient
    x.register_hook(stats.at_inputs)
    return (x,), {}


def _reached(
    statistics: dict[Weight, Statistics], description: str
) -> Iterator[tuple[Weight, Statistics | None]]:
    for weight in track(list(statistics), description) if statistics else ():
        yield weight, statistics[weight] if statistics[weight].is_reached else None


def _room_for_statistics(model: nn.Module) -> float:
    """In bytes. It follows a GPU's total memory and not what is free, so that a run repeats."""
    device = next(model.parameters()).device
    if device.type != "cuda":
        return _GROUP_BYTES
    total: int = torch.cuda.get_device_properties(device).total_memory
    return _GROUP_SHARE * (total - count_bytes(model))


@torch.no_grad()
def _probe(output: Tensor, are_logits: bool, signs: Tensor) -> Tensor:
    """Make `signs` a random gradient for the output, whose covariance is the loss's curvature.

    For logits, that loss is the divergence from the original's predictions p, and its curvature is
    diag p − p pᵀ. For any other output it is the squared error.
    """
    if are_logits:
        for logits, own in zip(output.split(_AT_ONCE), signs.split(_AT_ONCE), strict=True):
            p = logits.softmax(-1)
            own.mul_(p.sqrt())
            own.addcmul_(p, own.sum(-1, keepdim=True), value=-1)
    if not (signs if are_logits else output).sum().isfinite():
        raise InputError(
            "The model's output on the calibration data is not finite; check the data."
        )
    return signs


@contextmanager
def _layer_by_layer(model: nn.Module) -> Iterator[None]:
    """No dropout, and none of the fused transformer kernels, which call no layer.

    The parameters are frozen, so that autograd keeps no inputs for their gradients. On CUDA,
    attention is computed plainly, since its fused kernels' backward pass is not deterministic.
    """
    with ExitStack() as stack:
        stack.enter_context(differentiable_eval(model))
        for parameter in (each for each in model.parameters() if each.requires_grad):
            stack.callback(parameter.requires_grad_, True)
            parameter.requires_grad_(False)
        if next(model.parameters()).is_cuda:
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        fast = torch.backends.mha
        stack.callback(fast.set_fastpath_enabled, fast.get_fastpath_enabled())
        fast.set_fastpath_enabled(False)
        for module in list(model.modules()):
            if isinstance(module, nn.MultiheadAttention):
                stack.enter_context(_calling_its_projection(module))
        yield


@contextmanager
def _calling_its_projection(attention: nn.MultiheadAttention) -> Iterator[None]:
    """It reads `out_proj.weight`, unseen by hooks. Let it read the identity, and call the layer."""
    projection = attention.out_proj
    weight = projection.weight
    identity = nn.Linear(1, 1, bias=False, device="meta")
    identity.weight = nn.Parameter(torch.eye(len(weight)).to(weight), requires_grad=False)
    attention.out_proj = identity  # type: ignore[assignment]
    try:
        with attention.register_forward_hook(
            lambda _, __, output: (projection(output[0]), *output[1:]), prepend=True
        ):
            yield
    finally:
        attention.out_proj = projection
