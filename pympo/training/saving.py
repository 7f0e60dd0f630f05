"""Writing checkpoints while an accelerator goes on with the steps."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import torch
from torch import Tensor


class Saver:
    """A context in which saves run in a thread, on copies. Leaving it waits for the last one.

    A save that has not begun when the next one comes is dropped. An error is raised by a later
    `save`, or on leaving. On a CPU a thread would only take cores from the steps, so there is none.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._thread = device, ThreadPoolExecutor(1)
        self._saves: list[Future[None]] = []

    def save(self, write: Callable[..., None], *states: Mapping[str, Tensor]) -> None:
        """Have `write(*states)` called with the values that their tensors hold now."""
        if self._device.type == "cpu":
            return write(*states)
        self._saves = [save for save in self._saves if not save.cancel()]
        while self._saves and self._saves[0].done():
            self._saves.pop(0).result()
        copies = [self._on_host(state) for state in states]
        if self._device.type == "cuda":
            torch.cuda.current_stream(self._device).synchronize()  # once, for all the copies
        self._saves.append(self._thread.submit(write, *copies))

    def _on_host(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Tied weights stay tied."""
        copies: dict[Hashable, Tensor] = {}

        def copy(t: Tensor) -> Tensor:
            if (key := (t.data_ptr() or id(t), t.shape, t.stride(), t.dtype)) not in copies:
                copies[key] = t.detach().to("cpu", non_blocking=t.is_cuda, copy=True)
            return copies[key]

        return {name: copy(tensor) for name, tensor in state.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        for save in self._saves:
            save.result()
