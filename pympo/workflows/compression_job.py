"""The stages of `pympo.compress`, in their order: score, compress, heal, round and save."""

import time
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn

from pympo.compression.budget import budget_in_parameters
from pympo.compression.config import CompressionConfig
from pympo.compression.estimates import Estimate
from pympo.compression.pipeline import estimate, shrink
from pympo.compression.size import megabytes
from pympo.compression.summary import LayerReport, compared
from pympo.errors import InputError, PympoError, option
from pympo.files.checkpoint import Checkpoint, read_checkpoint
from pympo.files.models import FOLDER_WEIGHTS
from pympo.gpt.model import PicoGPT
from pympo.nn.arguments import copy_model
from pympo.nn.discovery import count_bytes, count_parameters, digest_of, fingerprint
from pympo.nn.loading import load_state_dict
from pympo.system.atomic import write_atomically
from pympo.system.devices import Workers
from pympo.system.progress import share
from pympo.tasks import Task, open_task
from pympo.tasks.streams import HealingPlan
from pympo.training.batches import Batch, tensors_in
from pympo.training.distillation import is_rounded
from pympo.training.monitor import Monitor
from pympo.workflows.headroom import with_headroom
from pympo.workflows.heal import heal
from pympo.workflows.healer import Healer
from pympo.workflows.healing_folder import HealingFolder
from pympo.workflows.verdict import Stages

_STEPS_LIKE_COMPRESSING = 16  # of healing, which take about as long; for the progress bar
_GOAL = ("chi", "tol", "budget", "method", "size", "bits", "sites")
_SCORING = 0.03  # its share of the bar, each time


@dataclass
class CompressionJob:
    task: Task
    source: Path | None
    """Where the task's model was read from, unless it was given live."""
    config: CompressionConfig
    workers: Workers
    uses_task: bool
    """Whether the task scores the model, and supplies batches where the caller gave none."""
    data: Any
    """What `task.read_data` returned, or None."""
    calibration: list[Batch] | None
    calibration_tokens: int | None
    logits: bool | None
    monitor: Monitor = field(default_factory=Monitor)
    stages: Stages = field(default_factory=dict)

    @cached_property
    def batches(self) -> list[Batch] | None:
        if self.config.method == "svd":
            return None
        if self.calibration is not None or not self.uses_task:
            return self.calibration
        with share(0.15 if self.data is None else 0):
            return self.task.calibration_batches(self.data, self.calibration_tokens)

    def estimate(self) -> list[Estimate]:
        network = self.task.network
        return estimate(network, self.config, self.batches, self.logits, self._runner(network))

    def compress(self, network: nn.Module, config: CompressionConfig | None = None) -> nn.Module:
        """Compress `network`, the task's own or a copy of it, in place."""
        self.task.note_original()
        self._score("before", self.task.network)
        return self._shrink("compressed", network, config or self.config)

    def compress_and_heal(
        self, steps: int, folder: HealingFolder | None, lr: float | None, bfloat16: bool | None
    ) -> nn.Module:
        """With 0 `steps`, the task's usual number. A stage that `folder` holds is not repeated."""
        task = self.task
        steps = steps or task.default_healing_steps(self._healing_data)
        rounds_last = self.config.budget is not None and self.config.bits is not None
        config, budget = replace(self.config, defer_rounding=rounds_last), 0
        if config.budget is not None and self._training_plan(task.network, steps):
            config, budget = with_headroom(task.network, config, steps)
        work = steps + _STEPS_LIKE_COMPRESSING * (1 + rounds_last)
        compressing = _STEPS_LIKE_COMPRESSING / work
        with share(compressing):
            small = self._start(config, steps, folder)
        with share(steps / work * (1 - _SCORING)):
            healed = self._heal(small, steps, budget, folder, lr, bfloat16)
        self._score("healed", healed)
        if rounds_last and (self.workers.is_leader or folder is None):
            with share(compressing):
                healed = self._shrink("rounded", healed, self.config.rounding)
        if budget or rounds_last or not hasattr(healed, "compression_report"):
            weights = (self.config if rounds_last else config).weights(task.network)
            factorised = () if budget else getattr(small, "compression_report", ())
            vars(healed)["compression_report"] = compared(healed, weights, factorised)
        return healed

    def finish(self, network: nn.Module) -> Task:
        """Let `network` record its stages, and the corpus or the original that it came from."""
        result = self.task.result(network, self.data, healed="healed" in self.stages)
        vars(network)["compression_stages"] = self.stages
        if result.corpus is not None:
            vars(network)["corpus"] = result.corpus
        return result

    def save(self, result: Task, out: Path, folder: HealingFolder | None, rounds: bool) -> None:
        """With `rounds`, the file holds in 8 bits what has no packed format, such as MPO cores.

        The network then takes the file's values, so that what is scored is what is saved.
        """
        if folder is not None:
            write_atomically(folder.saving, b"")
        result.save(out, 8 if rounds else None)
        written = _weights_bytes(out)
        if rounds and fingerprint(saved := open_task(out).network) != fingerprint(result.network):
            result.network.load_state_dict(saved.state_dict())
            self._score("rounded", result.network)
            self.stages["rounded"]["bytes"] = written
        if self.config.size is not None and written > self.config.size:
            raise PympoError(
                f"The weights in {out} take {written:,} bytes, which is over the "
                f"{megabytes(self.config.size)} asked for; ask for a little less."
            )
        if folder is not None:
            folder.saving.unlink()
            if not folder.is_run:
                folder.clear()

    def _heal(
        self,
        small: nn.Module,
        steps: int,
        budget: int,
        folder: HealingFolder | None,
        lr: float | None,
        bfloat16: bool | None,
    ) -> nn.Module:
        """In a run, if it has a folder and can find its teacher again. The steps are the same."""
        teacher, workers = self.task.network, self.workers
        plan = None if is_rounded(small) else self._training_plan(small, steps)
        if plan and isinstance(small, PicoGPT) and folder and (self.source or folder.is_run):
            healer = Healer(
                teacher, plan, workers, steps, budget, lr, bfloat16=bfloat16, monitor=self.monitor
            )
            with folder.open_run(small, self.source, self.data, healer.stated, workers) as run:
                return healer.heal_in_run(small, run)
        healed: nn.Module = heal(
            small,
            teacher,
            self.calibration,
            steps,
            budget or None,
            data=self._healing_data,
            tokenizer=None if self._healing_data is None else self.task.tokenizer,
            logits=self.logits,
            lr=lr,
            bfloat16=bfloat16,
            checkpoint=folder.checkpoint if folder else None,
            callback=self.monitor.callback,
            tensorboard=self.monitor.folder,
        )
        return healed

    @property
    def _healing_data(self) -> Any:
        """A caller's batches come first, and the data then only score."""
        return self.data if self.calibration is None else None

    def _training_plan(self, student: nn.Module, steps: int) -> HealingPlan | None:
        return self.task.training_plan(student, self._healing_data, steps, self.workers)

    def _shrink(self, stage: str, network: nn.Module, config: CompressionConfig) -> nn.Module:
        batches = self.batches
        with share(0.75 if self.data is None else 0.9):
            network = shrink(network, config, batches, self.logits, self._runner(network))
        self._score(stage, network)
        return network

    def _runner(self, network: nn.Module) -> nn.Module | None:
        """A caller's batches are for the model itself, and a task's for its wrapper."""
        return self.task.wrap(network) if self.batches and self.calibration is None else None

    def _score(self, stage: str, network: nn.Module) -> None:
        found: dict[str, Any] = {}
        if self.uses_task and self.workers.is_leader:
            with share(_SCORING):
                found |= self.task.held_out_score(network, self.data)
        if found:
            found["scored_on"] = "own-text" if self.data is None else "validation"
        size = {"parameters": count_parameters(network), "bytes": count_bytes(network)}
        self.stages[stage] = size | found

    def _start(
        self, config: CompressionConfig, steps: int, folder: HealingFolder | None
    ) -> nn.Module:
        """The compressed model. The leader makes and stores it, unless the folder has it."""
        teacher = self.task.network
        if folder is None:
            return self.compress(copy_model(teacher), config)
        if folder.is_run and not folder.start.exists():
            return self._start_of_run(folder, config)
        request = self._request(steps)
        with self.workers.leader_first():
            if self.workers.is_leader:
                folder.upgrade(request)
        if self.workers.is_leader and not folder.start.exists():
            small = self.compress(copy_model(teacher), config)
            layers = [asdict(layer) for layer in vars(small)["compression_report"]]
            notes = {"stages": self.stages, "layers": layers}
            Checkpoint(request, small.state_dict(), notes).write(folder.start)
            return small
        while not folder.start.exists():  # compressing can outlast a collective's time limit
            time.sleep(1)
        start = read_checkpoint(folder.start, request)
        self.stages = start.notes["stages"]
        small = load_state_dict(copy_model(teacher), start.weights)
        vars(small)["compression_report"] = list(map(LayerReport.from_json, start.notes["layers"]))
        return small

    def _request(self, steps: int) -> dict[str, Any]:
        """All that decides the compressed model. `heal` records its own arguments."""
        config, targets = self.config, self.config.targets or ()
        return {
            "model": fingerprint(self.task.network),
            "data": self.task.data_digest(self.data),
            "calibration": self.calibration and digest_of(tensors_in(self.calibration)),
            **{name: getattr(config, name) for name in _GOAL},
            "targets": [targets] if isinstance(targets, str) else list(targets),
            "modes": list(config.modes),
            "calibration_tokens": self.calibration_tokens,
            "logits": self.logits,
            "heal_steps": steps,
        }

    def _start_of_run(self, folder: HealingFolder, config: CompressionConfig) -> nn.Module:
        """A run of version 0.1.0 records no request, so its model's size has to agree."""
        teacher = self.task.network
        small = folder.start_of_run(teacher)
        if config.budget is None:
            like = shrink(copy_model(teacher), replace(config, method="svd"), None)
            agrees = count_parameters(small) == count_parameters(like)
        else:
            whole = count_parameters(teacher)
            budget = min(whole, budget_in_parameters(config.budget, whole))
            agrees = 0.9 * budget <= count_parameters(small) <= budget
        if not agrees:
            raise InputError(
                f"{folder.path} heals a model of other sizes; ask for the same again, "
                f"or choose another {option('out')}."
            )
        self._score("before", teacher)
        self._score("compressed", small.to(self.task.device))
        return small


def _weights_bytes(out: Path) -> int:
    """A folder in which nothing was compressed has transformers' own files in place of pympo's."""
    if not out.is_dir():
        return out.stat().st_size
    ours = out / FOLDER_WEIGHTS
    files = [ours] if ours.exists() else out.glob("model*.safetensors")
    return sum(file.stat().st_size for file in files)
