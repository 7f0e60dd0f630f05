"""The stages of `pympo.compress`, in their order: score, compress, heal, round, judge and save."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from math import ceil
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from pympo.api.compressed_file import (
    CompressedFile,
    OriginalSize,
    sharing_copy,
    targeted,
    tensor_bytes,
)
from pympo.api.heal import distil
from pympo.api.healer import Healer
from pympo.api.healing_folder import HealingFolder
from pympo.api.starting_bond import above_budget
from pympo.api.verdict import RuinedError, Stages, larger_sizes, verdict
from pympo.arguments.compress import CompressArguments, HealArguments
from pympo.arguments.train import TrainArguments
from pympo.compression.budget import budget_in_parameters
from pympo.compression.config import CompressionConfig
from pympo.compression.estimates import Estimate
from pympo.compression.pipeline import estimate, keep, require_possible, shrink, undone_on_error
from pympo.compression.size import as_argument
from pympo.compression.summary import CompressionReport, LayerReport, compared
from pympo.data.scoring import score_line
from pympo.errors import InputError, PympoError, option
from pympo.nn.checks import copy_model
from pympo.nn.discovery import count_parameters, digest_of, fingerprint
from pympo.nn.loading import load_state_dict
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.run import open_run
from pympo.store.base import Store
from pympo.store.checkpoint import Checkpoint, read_checkpoint
from pympo.system.atomic import write_atomically
from pympo.system.devices import Workers
from pympo.system.progress import remark, showing
from pympo.tasks import Task, fidelity
from pympo.tasks.coverage import with_coverage
from pympo.tasks.streams import HealingPlan
from pympo.training.batches import Batch, tensors_in
from pympo.training.distillation import is_rounded
from pympo.training.inputs import blaming_the_batch
from pympo.training.monitor import Monitor

_SCORED_BATCHES = 4  # of a caller's, where there are no data to score on


@dataclass
class CompressionJob:
    asked: CompressArguments
    task: Task
    store: Store
    config: CompressionConfig
    workers: Workers
    uses_task: bool
    """Whether the task scores the model, and supplies batches where the caller gave none."""
    data: Any
    """What `task.read_data` returned, or None."""
    calibration: list[Batch] | None
    original: OriginalSize
    file: CompressedFile | None = None
    folder: HealingFolder | None = None
    monitor: Monitor = field(default_factory=Monitor)
    stages: Stages = field(default_factory=dict)

    @cached_property
    def batches(self) -> list[Batch] | None:
        if self.config.method == "svd":
            return None
        if self.calibration is not None or not self.uses_task:
            return self.calibration and with_coverage(self.task, self.calibration)
        batches = self.task.calibration_batches(self.data, self.asked.calibration_tokens)
        return with_coverage(self.task, batches) if batches and self.data is not None else batches

    def estimate(self) -> list[Estimate]:
        network = self.task.network
        return estimate(
            network, self.config, self.batches, self.asked.logits, self._runner(network)
        )

    def compress(self, network: nn.Module) -> nn.Module:
        """Compress `network`, the task's own or a copy of it, in place."""
        self.store.note_original(self.task.network)
        return self._finished(network, lambda: self._compressed(network, self.config))

    def compress_and_heal(self) -> nn.Module:
        """A stage in the folder is not repeated."""
        task = self.task
        self.store.note_original(task.network)
        steps = self.asked.heal_steps or task.default_healing_steps(self._healing_data)
        rounds_last = self.config.rounds_last
        config, budget = replace(self.config, defer_rounding=rounds_last), 0
        if config.budget is not None and self._training_plan(task.network, steps):
            config, budget = above_budget(task.network, config, steps)
        copy = copy_model(task.network)
        small = self._by_leader(copy, lambda: self._start(copy, config, steps))
        if rounds_last and not budget:  # rather than after healing
            require_possible(small, config.rounding)
        healed = self._heal(small, steps, budget)

        def round_and_report() -> nn.Module:
            result = healed
            self._record("healed", result)
            if rounds_last:
                result = self._shrink("rounded", result, self.config.rounding)
            if budget or rounds_last or not hasattr(result, "compression_report"):
                weights = (config.rounding if rounds_last else config).weights(task.network)
                factorised = () if budget else getattr(small, "compression_report", ())
                vars(result)["compression_report"] = compared(result, weights, factorised)
            return result

        return self._finished(healed, round_and_report)

    @property
    def _is_final(self) -> bool:
        """Whether the result is meant for use as it is, and not as a start for training."""
        return bool(self.config.size or self.config.bits)

    def _finished(self, network: nn.Module, change: Callable[[], nn.Module]) -> nn.Module:
        """Let the leader `change` the network, judge it and save it. An error undoes the change."""

        def finish() -> nn.Module:
            try:
                with undone_on_error(network):
                    return self._judged_and_saved(change())
            except RuinedError as error:
                if self.folder is not None:
                    self.folder.clear()
                remark(f"{error} Looking for a size that would do.")
                raise RuinedError(f"{error} {self._remedy()}") from None

        small = self._by_leader(network, finish)
        self._record_origin(small)
        vars(small)["compression_stages"] = self.stages
        return small

    def _judged_and_saved(self, network: nn.Module) -> nn.Module:
        """What is judged is what the file will hold, and the network then takes those values."""
        file, folder, stored = self.file, self.folder, network
        if file is not None:
            stored, nbytes = file.preview(network)
            file.require_no_larger(nbytes)
        if stored is not network:
            self._record("rounded", stored)
            self.stages["rounded"]["bytes"] = nbytes
        before, *_, last = self.stages.values()
        last |= verdict(self.task, before, last, vars(network)["compression_report"])
        if "harm" in last and self._is_final:
            so = ", so nothing was written" if file else ""
            raise RuinedError(f"{last['harm']}. That ruins the model{so}.")
        if file is None:
            return network
        if folder is not None:
            write_atomically(folder.saving, b"")
        self._record_origin(network)
        written = file.write(self.store, network)
        if stored is not network:
            network.load_state_dict(stored.state_dict())
            last["bytes"] = written
        if folder is not None:
            folder.saving.unlink()
            if not folder.is_run:
                folder.clear()
        return network

    def _record_origin(self, network: nn.Module) -> None:
        """Let `network` record the corpus or the original that it came from."""
        self.task.record_data(network, self.data, trained="healed" in self.stages)
        self.store.record_original(network)

    def _remedy(self) -> str:
        """Names a size that does not ruin the model, which it finds by compressing again."""
        config, original = self.config, self.task.network
        ruined = config.size or [*self.stages.values()][-1]["bytes"] + config.reserved
        eight_bits = count_parameters(original) + config.reserved
        advice = "No size that was tried would do; keep the original"
        for size in larger_sizes(ruined, eight_bits, self.original.stored + config.reserved):
            remark(f"Trying {as_argument(size)}.")
            if (scores := self._scores_at(size)) is not None:
                alone = "" if config.counts_bytes and not config.bits else " alone"
                summary = score_line(scores, ", ")
                advice = f"{option('size', as_argument(size))}{alone} would do"
                advice += f" ({summary})" if summary else ""
                break
        if not config.rounds_last:
            return f"{advice}."
        rounding = " and ".join(option(name) for name in ("size", "bits") if getattr(config, name))
        return f"{advice}. For a start for training, leave out {rounding}."

    def _scores_at(self, size: int) -> dict[str, Any] | None:
        """Those of the original at that size, or None if it is impossible or ruins the model."""
        config = CompressionConfig(
            targets=self.config.targets, size=size, reserved=self.config.reserved
        )
        network = sharing_copy(self.task.network)
        with showing(False), warnings.catch_warnings(action="ignore"):
            try:
                runner = self._runner(network)
                network = shrink(network, config, self.batches, self.asked.logits, runner)
            except InputError:
                return None
            scores, report = self._score(network), vars(network)["compression_report"]
        is_ruined = "harm" in verdict(self.task, self.stages["before"], scores, report)
        return None if is_ruined else scores

    def _by_leader(self, network: nn.Module, change: Callable[[], nn.Module]) -> nn.Module:
        """The leader changes `network`, and every other worker's takes the result or the error.

        Workers that each compressed for themselves could choose other formats, shapes and codes.
        """
        if self.workers.count == 1:
            return change()
        self.workers.sum(0)  # fails at once if a worker has stopped
        group = dist.new_group(backend="gloo", timeout=timedelta(days=30))  # compressing is slow
        message: list[Any] = [None]
        if self.workers.is_leader:
            try:
                network = change()
                state = {name: tensor.cpu() for name, tensor in network.state_dict().items()}
                message = [(state, vars(network).get("compression_report"), self.stages)]
            except PympoError as error:
                message = [error]
        dist.broadcast_object_list(message, 0, group)
        dist.destroy_process_group(group)
        if isinstance(message[0], PympoError):
            raise message[0]
        if not self.workers.is_leader:
            state, report, self.stages = message[0]
            network = load_state_dict(network, state)
            if report is not None:
                vars(network)["compression_report"] = report
        return network

    def _compressed(self, network: nn.Module, config: CompressionConfig) -> nn.Module:
        self._record("before", self.task.network)
        if not self.original.fits_in(config):
            return self._shrink("compressed", network, config)
        remark(f"The model already fits in that {option('size')}, so it stays as it is.")
        self.stages["compressed"] = dict(self.stages["before"])
        return keep(network, config)

    def _heal(self, small: nn.Module, steps: int, budget: int) -> nn.Module:
        """A PicoGPT with a corpus, `out` and a teacher on disk heals in a run folder.

        That takes the same steps as `distil`, and keeps the metrics and the model too.
        """
        task, workers, folder, data = self.task, self.workers, self.folder, self._healing_data
        options: dict[str, Any] = {"steps": steps, "budget": budget or None}
        options |= {"lr": self.asked.lr, "bfloat16": self.asked.bfloat16}
        asked = HealArguments(
            small,
            task.network,
            self.calibration,
            data=data,
            tokenizer=None if data is None else task.tokenizer,
            logits=self.asked.logits,
            **options,
        )
        plan = None if is_rounded(small) else self._training_plan(small, steps)
        may_run = self.store.source and self.config.targets is None  # a run trains every layer
        if plan and isinstance(small, PicoGPT) and folder:
            start = None
            if may_run and not (folder.is_run or folder.checkpoint_file.exists()):
                start = folder.run.start_file
            workers.sum(0)  # every worker has looked before the leader writes
            if start and workers.is_leader:
                folder.run.write_start(StoredModel(small, data.record))
            if start or folder.is_run:
                training = TrainArguments(
                    start_from=start,
                    teacher=self.store.source,
                    out=folder.path,
                    resume=True,
                    **options,
                )
                healer = Healer(asked, task.network, plan, budget, workers, self.monitor)
                with open_run(folder.run, training, lambda _: data, workers) as run:
                    return healer.heal_in_run(small, run)
        flags = _freeze_all_but(small, targeted(small, self.config)) if self.config.targets else {}
        healed = distil(asked, folder, workers, self.monitor)
        for name, parameter in healed.named_parameters():
            parameter.requires_grad_(flags.get(name, parameter.requires_grad))
        return healed

    @property
    def _healing_data(self) -> Any:
        """A caller's batches come first, and the data then only score."""
        return self.data if self.calibration is None else None

    def _training_plan(self, student: nn.Module, steps: int) -> HealingPlan | None:
        return self.task.training_plan(student, self._healing_data, steps, self.workers)

    def _shrink(self, stage: str, network: nn.Module, config: CompressionConfig) -> nn.Module:
        batches = self.batches
        network = shrink(network, config, batches, self.asked.logits, self._runner(network))
        self._record(stage, network)
        return network

    def _runner(self, network: nn.Module) -> nn.Module | None:
        """A caller's batches are for the model itself, and a task's for its wrapper."""
        return self.task.wrap(network) if self.batches and self.calibration is None else None

    def _record(self, stage: str, network: nn.Module) -> None:
        size = {"parameters": count_parameters(network), "bytes": tensor_bytes(network)}
        self.stages[stage] = size | self._score(network)

    def _score(self, network: nn.Module) -> dict[str, Any]:
        """On held-out data. Without any, a final result is scored on the caller's batches."""
        if self.uses_task and (scores := self.task.held_out_score(network, self.data)):
            return scores | {"scored_on": "own-text" if self.data is None else "validation"}
        if not (self.calibration and self._is_final):
            return {}
        expected = self._original_predictions
        return fidelity.similarity(self._predictions(network), expected) | {
            "scored_on": "calibration"
        }

    @cached_property
    def _original_predictions(self) -> Tensor:
        """They are first asked for before the original is compressed in place."""
        return self._predictions(self.task.network)

    def _predictions(self, network: nn.Module) -> Tensor:
        assert self.calibration
        batches = self.calibration[:: ceil(len(self.calibration) / _SCORED_BATCHES)]
        with blaming_the_batch(network):
            return fidelity.predictions(network, batches, self.asked.logits)

    def _start(self, copy: nn.Module, config: CompressionConfig, steps: int) -> nn.Module:
        """Compress this copy of the original and store it, unless the folder has the result."""
        if (folder := self.folder) is None:
            return self._compressed(copy, config)
        request = self._request(steps)
        if not folder.start_file.exists():
            small = self._compressed(copy, config)
            layers = [asdict(layer) for layer in vars(small)["compression_report"]]
            notes = {"stages": self.stages, "layers": layers}
            Checkpoint(request, small.state_dict(), notes).write(folder.start_file)
            return small
        start = read_checkpoint(folder.start_file, request)
        small = load_state_dict(copy, start.weights)
        if not start.notes:
            self._require_size_of(small, config)
            self._record("before", self.task.network)
            self._record("compressed", small)
            return small
        self.stages = start.notes["stages"]
        report = CompressionReport(map(LayerReport.from_json, start.notes["layers"]))
        vars(small)["compression_report"] = report
        return small

    def _request(self, steps: int) -> dict[str, Any]:
        """All that decides the compressed model. Healing records its own arguments."""
        config, stated = self.config, self.asked.request()
        del stated["lr"], stated["bfloat16"]
        return {
            "model": fingerprint(self.task.network),
            "data": self.task.data_digest(self.data),
            "tokenizer": self.task.tokenizer_digest(),
            "calibration": self.calibration and digest_of(tensors_in(self.calibration)),
            **stated,
            "size": config.size,
            "bits": config.bits,
            "targets": list(config.targets or ()),
            "modes": list(config.modes),
            "heal_steps": steps,
        }

    def _require_size_of(self, small: nn.Module, config: CompressionConfig) -> None:
        """A migrated start may not record its goal, so compare the number of its parameters."""
        teacher, size = self.task.network, count_parameters(small)
        if config.budget is None:
            like = shrink(copy_model(teacher), replace(config, method="svd"), None)
            agrees = size == count_parameters(like)
        else:
            whole = count_parameters(teacher)
            budget = min(whole, budget_in_parameters(config.budget, whole))
            agrees = 0.9 * budget <= size <= budget
        if not agrees:
            raise InputError(
                "The unfinished healing is of a model of other sizes; ask for the same again, "
                f"or choose another {option('out')}."
            )


def _freeze_all_but(network: nn.Module, free: set[Tensor]) -> dict[str, bool]:
    """Returns the `requires_grad` that each parameter had."""
    flags = {name: parameter.requires_grad for name, parameter in network.named_parameters()}
    free = {parameter for parameter in free if parameter.requires_grad} or free
    for parameter in network.parameters():
        parameter.requires_grad_(parameter in free)
    return flags
