"""A training step as a CUDA graph, which launches its hundreds of small kernels in one call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pympo.errors import PympoError, option
from pympo.training.batches import Batch, map_tensors, tensors_in

_WARM_UP = 3  # steps, in which the optimiser's state and the libraries' workspaces are allocated


def has_graphs(device: torch.device) -> bool:
    return hasattr(torch.get_device_module(device), "CUDAGraph")


class GraphedStep:
    """Calls `step(batch)` a few times as it is, then captures it, and from then on replays it.

    A replay runs no Python, and uses the addresses that were captured. So `step` must never wait
    for the device, and all that changes between calls must be a tensor that is written in place.
    A batch of other shapes is captured anew. After replacing any other tensor, call `reset`.
    """

    def __init__(self, step: Callable[[Batch], Tensor], device: torch.device) -> None:
        self._step, self._device = step, device
        self._cuda: Any = torch.get_device_module(device)
        self._stream = self._cuda.Stream(device)
        self._shapes: object = None
        self.reset()

    def reset(self) -> None:
        self._calls = 0
        self._captured: tuple[Any, Batch, Tensor] | None = None

    def __call__(self, batch: Batch) -> Tensor:
        """`batch` is on the device."""
        if (shapes := map_tensors(lambda t: (t.shape, t.dtype), batch)) != self._shapes:
            self._shapes = shapes
            self.reset()
        self._calls += 1
        with self._cuda.device(self._device):
            if self._calls <= _WARM_UP:
                return self._warm_up(batch)
            graph, inputs, output = self._captured = self._captured or self._capture(batch)
            for captured, fresh in zip(tensors_in(inputs), tensors_in(batch), strict=True):
                captured.copy_(fresh)
            graph.replay()
            return output.clone()

    def _warm_up(self, batch: Batch) -> Tensor:
        """A real step, on the stream that will capture, since workspaces belong to a stream."""
        main = self._cuda.current_stream()
        self._stream.wait_stream(main)
        with self._cuda.stream(self._stream):
            output = self._step(batch)
        main.wait_stream(self._stream)
        return output

    def _capture(self, batch: Batch) -> tuple[Any, Batch, Tensor]:
        """Capturing computes nothing. Other threads, such as one that saves, may go on."""
        graph, inputs = self._cuda.CUDAGraph(), map_tensors(torch.clone, batch)
        try:
            with self._cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"):
                return graph, inputs, self._step(inputs)
        except RuntimeError as error:
            reason = str(error).strip().partition("\n")[0]
            raise PympoError(
                f"The step cannot be captured in a CUDA graph ({reason}); "
                f"resume without {option('compile')}."
            ) from error
