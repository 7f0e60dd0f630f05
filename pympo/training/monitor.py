"""Reporting each step's metrics to a user's callback and to TensorBoard."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import nn

from pympo.errors import InputError, option
from pympo.nn.entanglement import bond_entropies
from pympo.nn.formats.base import MPOFormat
from pympo.nn.formats.low_rank import as_cores
from pympo.nn.formats.network_slice import Stack
from pympo.system.atomic import cannot_write, require_destination
from pympo.system.progress import remark
from pympo.training.trainer import Trainer

Metrics = dict[str, float]
Callback = Callable[[Metrics], object]
TensorBoard = bool | str | os.PathLike[str] | None
"""The folder of the event files, or True for the default one."""

_ENTROPY_POINTS = 100  # in a run, and at most one in ten steps, since each costs an SVD per bond


class Monitor:
    """Where the metrics go. Make it before the work begins, since it checks its arguments.

    With `tensorboard=True`, the event files go to `out`/tensorboard.
    """

    def __init__(
        self,
        callback: Callback | None = None,
        tensorboard: TensorBoard = None,
        out: Path | None = None,
    ) -> None:
        self.callback, self.folder = callback, _event_folder(tensorboard, out)

    def reads_model(self, step: int, steps: int) -> bool:
        """Whether this step of so many must be reported before the model changes again."""
        return self.folder is not None and _has_entropies(step, steps)

    @contextmanager
    def watching(self, trainer: Trainer) -> Iterator[Callback]:
        """Yields the function to call after each step. Only the leader's does anything."""
        with ExitStack() as stack:
            listeners: list[Callback] = []
            if self.folder and trainer.workers.is_leader:
                listeners.append(stack.enter_context(closing(_Events(self.folder, trainer))).write)
            if self.callback is not None and trainer.workers.is_leader:
                listeners.append(self.callback)
            yield lambda metrics: [listen(dict(metrics)) for listen in listeners]


@torch.no_grad()
def trainable_entropies(model: nn.Module) -> Metrics:
    """The entropy of each bond of each MPO that learns, as "entropy/LAYER/bond 1" and so on.

    A network is named after its first layer. Cutting its bond 1 separates the row index from the
    rest of the network, and cutting bond 2 the column index.
    """
    found = {}
    for name, module in model.named_modules():
        if isinstance(module, MPOFormat) and any(p.requires_grad for p in module.parameters()):
            cores = module.cores()
            if all(core.isfinite().all() for core in cores):  # the loop reports a divergence
                layer = name.removesuffix(".update").rpartition(".")[0] or name
                for bond, entropy in enumerate(bond_entropies(cores), 1):
                    found[f"entropy/{layer}/bond {bond}"] = entropy
        elif isinstance(module, Stack) and all(p.requires_grad for p in module.parameters()):
            for side, (end, rest) in module.shared_factors().items():
                if end.isfinite().all() and rest.isfinite().all():
                    (entropy,) = bond_entropies(as_cores(end, rest))
                    found[f"entropy/{name.partition('.form.')[0]}/bond {side + 1}"] = entropy
    return found


class _Events:
    """An event file. Its `purge_step` hides what an earlier attempt wrote after its last save."""

    def __init__(self, folder: Path, trainer: Trainer) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._folder, self._trainer = folder, trainer
        if not trainer.steps_done and any(folder.glob("*tfevents*")):
            remark(f"TensorBoard will show this run in place of the earlier one in {folder}.")
        with self._writing():
            self._writer = SummaryWriter(folder, purge_step=trainer.steps_done + 1)

    def write(self, metrics: Metrics) -> None:
        step, steps = int(metrics.pop("step")), self._trainer.recipe.steps
        if _has_entropies(step, steps):
            metrics |= trainable_entropies(self._trainer.model)
        with self._writing():
            for name, value in metrics.items():
                self._writer.add_scalar(name, value, step)
            self._writer.flush()  # so that the curves are never behind a checkpoint

    def close(self) -> None:
        with self._writing():
            self._writer.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self._folder, error) from error


def _has_entropies(step: int, steps: int) -> bool:
    return step in (1, steps) or step % max(10, steps // _ENTROPY_POINTS) == 0


def _event_folder(tensorboard: TensorBoard, out: Path | None) -> Path | None:
    if tensorboard is None or tensorboard is False:
        return None
    if tensorboard is True and out is not None:
        tensorboard = out / "tensorboard"
    if not (tensorboard and isinstance(tensorboard, str | os.PathLike)):
        raise InputError(
            f"{option('tensorboard')} must name a folder, such as runs/logs, "
            f"and not {tensorboard!r:.60}."
        )
    if not find_spec("tensorboard"):
        raise InputError(
            f'{option("tensorboard")} needs the extra tensorboard: pip install ".[tensorboard]"'
        )
    require_destination(Path(tensorboard), is_folder=True, replace=True)
    return Path(tensorboard)
