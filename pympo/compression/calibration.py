"""Running data through a model, to learn what each layer sees and how much its outputs matter."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pympo.compression.statistics import Statistics
from pympo.compression.targets import Target
from pympo.errors import InputError


def calibrate(
    model: nn.Module, targets: Sequence[Target], batches: Iterable[Any], sensitivities: bool
) -> dict[Target, Statistics]:
    """The statistics of the targets that the batches reach. The model is left as it was.

    A batch is the model's one argument, a tuple or list of its arguments, or a dict of keywords.
    """
    statistics = {target: Statistics(target) for target in targets}
    device = next(model.parameters()).device
    generator = torch.Generator(device).manual_seed(0)
    # Added to every layer's output: its gradient passes them all, and skips the weights' gradients.
    anchor = torch.zeros((), device=device, requires_grad=True)

    mask: Tensor | None = None  # of the batch under way

    def observe(seen: Statistics, _: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
        seen.add_inputs(_unpadded([*args, *kwargs.values()][0].detach(), mask))
        if torch.is_grad_enabled():
            output = output + anchor
            output.register_hook(seen.add_output_gradients)
        return output

    with ExitStack() as stack:
        stack.enter_context(_evaluating(model))
        stack.enter_context(torch.set_grad_enabled(sensitivities))
        for target, seen in statistics.items():
            for layer in target.layers:
                hook = layer.register_forward_hook(partial(observe, seen), with_kwargs=True)
                stack.enter_context(hook)
        for module in model.modules():
            if isinstance(module, nn.MultiheadAttention):
                stack.enter_context(_calling_its_projection(module))
        for batch in batches:
            args, kwargs = _arguments(batch, device)
            mask = kwargs.get("attention_mask")
            try:
                output = model(*args, **kwargs)
            except TypeError as error:
                raise InputError(
                    f"The model does not take a calibration batch ({error}); give tensors, tuples "
                    "of arguments or dicts of keywords, without labels."
                ) from error
            if sensitivities:
                probe = _probe(output, [*args, *kwargs.values()][0], mask, generator)
                torch.autograd.grad(probe, anchor, allow_unused=True)

    reached = {target: seen for target, seen in statistics.items() if seen.rows}
    if targets and not reached:
        raise InputError(
            "The calibration data reached no layer; give at least one batch of inputs."
        )
    return reached


def _arguments(batch: Any, device: torch.device) -> tuple[list[Any], dict[str, Any]]:
    def moved(value: Any) -> Any:
        return value.to(device) if isinstance(value, Tensor) else value

    if isinstance(batch, Mapping):
        return [], {name: moved(value) for name, value in batch.items()}
    return [moved(value) for value in (batch if isinstance(batch, tuple | list) else [batch])], {}


def _unpadded(tensor: Tensor, mask: Tensor | None) -> Tensor:
    """The rows of (B, T, features) that an attention mask (B, T) keeps."""
    return tensor[mask.bool()] if mask is not None and mask.shape == tensor.shape[:-1] else tensor


def _probe(
    output: Any, first_input: Any, mask: Tensor | None, generator: torch.Generator
) -> Tensor:
    """A random scalar whose squared gradients average to the curvature of the loss.

    For logits that loss is the divergence from the original's predictions, and the scalar is the
    log-likelihood of labels drawn from them. For any other output it is the squared error.
    """
    reads_tokens = isinstance(first_input, Tensor) and not first_input.is_floating_point()
    are_logits = hasattr(output, "logits") or reads_tokens
    output = getattr(output, "logits", output)
    while isinstance(output, tuple | list | Mapping) and output:
        output = next(iter(output.values() if isinstance(output, Mapping) else output))
    if not isinstance(output, Tensor) or not output.requires_grad:
        raise InputError("A budget with calibration needs a model with a differentiable output.")
    output = _unpadded(output, mask)
    if not output.isfinite().all():
        raise InputError(
            "The model's output on the calibration data is not finite; check the data."
        )
    if not are_logits or output.ndim < 2 or output.shape[-1] == 1:
        return (output * torch.empty_like(output).normal_(generator=generator)).sum()
    logits = output.flatten(0, -2).float()
    labels = torch.multinomial(logits.detach().softmax(-1), 1, generator=generator)
    return F.cross_entropy(logits, labels[:, 0], reduction="sum")


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, without the fused transformer kernels that call no layer."""
    modes = {module: module.training for module in model.modules()}
    was_fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    model.eval()
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fused)
        for module, training in modes.items():
            module.training = training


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
