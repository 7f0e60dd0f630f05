"""`pympo compress` from start to end: open, calibrate, compress, heal, judge and save."""

import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from torch import nn

from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import require_possible, shrink
from pympo.compression.summary import LayerReport, compared
from pympo.errors import InputError, PympoError, option
from pympo.files.container import require_bits
from pympo.files.healing import HealingCheckpoint, read_healing
from pympo.files.models import is_huggingface
from pympo.integrations.models import locate_or_fetch, require_no_run
from pympo.nn.discovery import count_parameters, fingerprint
from pympo.system.atomic import require_destination
from pympo.system.devices import Workers, choose_device, join_workers
from pympo.system.progress import remark, showing
from pympo.tasks import CharacterModel, Task, open_task
from pympo.workflows import healing_run
from pympo.workflows.heal import Plan, distil
from pympo.workflows.verdict import Stages, announce_harm


@dataclass(frozen=True)
class Job:
    """The flags of the command."""

    model: str
    out: Path
    chi: int | None = None
    tol: float | None = None
    budget: float | None = None
    method: Literal["als", "svd"] | None = None
    targets: tuple[str, ...] = ()
    data: Any = None
    reading: dict[str, Any] = field(default_factory=dict)
    """`encoding`, `raw` and `text_field`."""
    calibration_tokens: int | None = None
    heal: bool = False
    heal_steps: int = 0
    lr: float | None = None
    bits: int | None = None
    resume: bool = False
    overwrite: bool = False
    device: str = "auto"
    mpos: bool = True


@dataclass(frozen=True)
class Outcome:
    model: Task
    method: str
    stages: Stages
    layers: list[LayerReport]
    scored_on: str


def run_job(job: Job) -> Outcome | None:
    """Under torchrun all workers heal. The leader does the rest, and alone has an outcome."""
    require_bits(job.bits)
    with (
        join_workers(choose_device(job.device)) as workers,
        showing(None if workers.is_leader else False),
    ):
        work = _Work(job, workers)
        workers.sum(0)  # all have seen the folders as they were
        return work.carry_out()


class _Work:
    def __init__(self, job: Job, workers: Workers) -> None:
        self.job, self.workers, self.source = job, workers, locate_or_fetch(job.model)
        require_destination(job.out, is_folder=is_huggingface(self.source), replace=job.overwrite)
        require_no_run(job.out)
        self.original = open_task(self.source, workers.device)
        self.is_picogpt = isinstance(self.original, CharacterModel)
        self.method = job.method or ("svd" if job.budget is None and job.data is None else "als")
        self.goal = CompressionConfig(
            job.chi, job.tol, job.budget, job.targets or None, self.method, job.mpos
        )
        require_possible(self.original.network, self.goal)
        self.heals = job.heal or job.heal_steps > 0
        if not self.heals and (job.resume or job.lr is not None):
            raise InputError(
                f"{option('resume')} and {option('lr')} concern healing; add {option('heal')}."
            )
        self.data = self._read_data()
        self.as_run = self.is_picogpt and self.data is not None
        self.steps = job.heal_steps or self.original.default_healing_steps(self.data)
        self.folder = healing_run.folder_beside(job.out)
        self.checkpoint = self.folder / "healing.safetensors"
        marker = self.folder / "run.json" if self.as_run else self.checkpoint
        self.is_resumed = job.resume and marker.exists()
        if self.heals and not self.is_resumed:
            healing_run.require_room(self.source, self.folder, self.checkpoint, job.overwrite)
        self.stages: Stages = {}

    def carry_out(self) -> Outcome | None:
        if not self.heals:
            if not self.workers.is_leader:
                return None
            small = self._compressed(self.goal)
            return self._finish(small, vars(small)["compression_report"])
        if self.job.overwrite and self.workers.is_leader and not self.is_resumed:
            self.checkpoint.unlink(missing_ok=True)
        healed, layers = self._heal_as_run() if self.as_run else self._heal()
        if not self.workers.is_leader:
            return None
        self._measure("healed", healed)
        outcome = self._finish(healed, layers)
        if not self.as_run:
            self.checkpoint.unlink()
            with suppress(OSError):  # it holds something of the user's
                self.folder.rmdir()
        return outcome

    def _read_data(self) -> Any:
        """None where a model will sample its own text, or will have only its weights fitted."""
        job, model = self.job, self.original
        is_named = job.data is not None or any(job.reading.values())
        is_needed = self.heals or self.method == "als"
        if is_named or model.corpus or (self.heals and not model.can_sample):
            try:
                return model.read_data(job.data, **job.reading)
            except PympoError as error:
                if is_named or is_needed:
                    raise
                remark(f"The loss is not measured on the model's corpus. {error}")
        elif not model.can_sample:
            remark(f"Without {option('data')}, only weights are fitted, and nothing is scored.")
        return None

    def _compressed(self, goal: CompressionConfig) -> nn.Module:
        batches = None
        if self.method == "als":
            batches = self.original.calibration_batches(self.data, self.job.calibration_tokens)
        network = self.original.network
        self._measure("before", network)
        small = shrink(deepcopy(network) if self.heals else network, goal, batches)
        self._measure("compressed", small)
        return small

    def _measure(self, stage: str, network: nn.Module) -> None:
        scores = self.original.held_out_score(network, self.data)
        self.stages[stage] = {"parameters": count_parameters(network), **scores}

    def _heal_as_run(self) -> tuple[nn.Module, list[LayerReport]]:
        """PicoGPT's way, with bonds that are pruned from above the budget."""
        teacher = self.original.network
        goal, prune_to = healing_run.plan(teacher, self.goal, self.steps)
        small = self._compressed(goal) if self.workers.is_leader else None
        recipe: dict[str, Any] = {"steps": self.steps, "budget": prune_to}
        recipe |= {} if self.job.lr is None else {"learning_rate": self.job.lr}
        healed = healing_run.heal(
            small, self.source, self.data, recipe, self.folder, self.workers, self.is_resumed
        )
        if small is None or prune_to:
            return healed, compared(healed, goal.weights(teacher))
        return healed, vars(small)["compression_report"]

    def _heal(self) -> tuple[nn.Module, list[LayerReport]]:
        job, teacher = self.job, self.original.network
        request: dict[str, Any] = {"model": fingerprint(teacher)}
        request |= {"data": self.original.data_digest(self.data)}
        request |= {"chi": job.chi, "tol": job.tol, "budget": job.budget, "method": self.method}
        request |= {"targets": list(job.targets), "calibration_tokens": job.calibration_tokens}
        request |= {"heal_steps": self.steps}
        self.workers.sum(0)  # an old checkpoint is gone by now
        if self.workers.is_leader and not self.is_resumed:
            small = self._compressed(self.goal)
            layers = [asdict(layer) for layer in vars(small)["compression_report"]]
            notes = {"stages": self.stages, "layers": layers}
            HealingCheckpoint(request, small.state_dict(), notes).write(self.checkpoint)
            del small
        while not self.checkpoint.exists():  # compressing can outlast a collective's time limit
            time.sleep(1)
        start = read_healing(self.checkpoint, request)
        self.stages = start.notes["stages"]
        layers_fitted = [LayerReport.from_json(layer) for layer in start.notes["layers"]]
        if start.step:
            remark(f"Resuming at step {start.step}.")
        batches = self.original.healing_batches(self.data, self.steps, self.workers)
        plan = Plan(self.steps, 0, job.lr)
        healed = distil(
            deepcopy(teacher), teacher, batches, plan, start, self.checkpoint, self.workers
        )
        return healed, layers_fitted

    def _finish(self, network: nn.Module, layers: list[LayerReport]) -> Outcome:
        model = self.original.result(network, self.data, healed=self.heals)
        model.save(self.job.out, self.job.bits)
        announce_harm(self.stages, layers, model, had_budget=self.job.budget is not None)
        scored_on = "own-text" if self.data is None else "validation"
        return Outcome(model, self.method, self.stages, layers, scored_on)
