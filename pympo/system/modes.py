"""Context managers that make a model's passes reproducible, and restore the settings on exit."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn


@contextmanager
def without_dropout(model: nn.Module) -> Iterator[None]:
    """`model.eval()`, after which every module gets its own mode back."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def differentiable_eval(model: nn.Module) -> Iterator[None]:
    """`without_dropout`, for a block that takes gradients.

    cuDNN's recurrent layers have no backward pass in evaluation mode, so a model that has such a
    layer does without cuDNN.
    """
    with ExitStack() as stack:
        stack.enter_context(without_dropout(model))
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            cudnn = torch.backends.cudnn
            stack.callback(setattr, cudnn, "enabled", cudnn.enabled)
            cudnn.enabled = False
        yield


@contextmanager
def deterministic(device: torch.device) -> Iterator[None]:
    """In this block CUDA takes its deterministic kernels, and raises where it has none.

    Otherwise attention's backward pass adds in any order.
    """
    with ExitStack() as stack:
        if device.type == "cuda" and not torch.are_deterministic_algorithms_enabled():
            settings: Any = torch.utils.deterministic
            fill = settings.fill_uninitialized_memory
            stack.callback(setattr, settings, "fill_uninitialized_memory", fill)
            settings.fill_uninitialized_memory = False  # it would add a launch to each allocation
            stack.callback(torch.use_deterministic_algorithms, False)
            torch.use_deterministic_algorithms(True)
        yield


@contextmanager
def seeded(device: torch.device, key: int | Sequence[int]) -> Iterator[None]:
    """In this block, what the CPU and the device draw depends on `key` alone.

    An integer draws as after `torch.manual_seed(key)`, which would also reseed every other GPU.
    """
    seed = key if isinstance(key, int) else int(np.random.SeedSequence(key).generate_state(1)[0])
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type in ("cuda", "mps"):
            backend = getattr(torch, device.type)
            stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield
