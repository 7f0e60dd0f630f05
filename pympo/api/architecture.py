"""Runs of a Hugging Face architecture, whose folder is also a Hugging Face folder."""

from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from pympo import limits
from pympo.api.models import locate_or_fetch, open_task
from pympo.arguments.train import TrainArguments
from pympo.data.corpus import Corpus
from pympo.errors import InputError, option
from pympo.hf import folder_files, hub, huggingface, untrained
from pympo.nn.conversion import to_mpo
from pympo.nn.discovery import count_parameters, fingerprint
from pympo.nn.modes import chosen_weights, mpo_layouts
from pympo.picogpt.architecture import Architecture
from pympo.picogpt.batches import Text
from pympo.picogpt.config import GPTConfig, Sizes
from pympo.picogpt.placement import chi_within
from pympo.picogpt.settings import RunSettings, architecture_name, stated_placement
from pympo.picogpt.teacher import TeacherRecord
from pympo.store.checkpoint import Checkpoint, read_checkpoint
from pympo.store.container import foreign_file, pack
from pympo.store.names import FOLDER_WEIGHTS, MODEL_FILE, Name, is_huggingface, local_names, locate
from pympo.system.atomic import write_atomically
from pympo.system.locations import likely_paths, remember_location
from pympo.system.modes import seeded
from pympo.system.staging import read_manifest
from pympo.tasks import CausalModel
from pympo.training.recipes import Recipe, subword_recipe


class HuggingFaceArchitecture(Architecture):
    """The config and tokenizer of the model `name`. The run in `out` keeps copies of both."""

    def __init__(self, name: Name, out: Path, is_resumed: bool) -> None:
        self._name, self._out = name, out
        self._has_copies = is_resumed and is_huggingface(locate(out))
        self._checksums: dict[str, Any] = {}
        """Of those copies, as the weights' header records them."""

    @cached_property
    def _folder(self) -> Path:
        name, path = self._name, self._out if self._has_copies else locate(self._name)
        if isinstance(name, str) and not path.exists() and hub.may_be_hub_name(name):
            path = hub.fetch(name, local_names(), weights=False)
        if not (is_huggingface(path) and (path / folder_files.CONFIG).exists()):
            raise InputError(
                f"{name} is no folder with a Hugging Face model's {folder_files.CONFIG}; name one, "
                f"or leave {option('architecture')} out to train a PicoGPT."
            )
        return path

    @cached_property
    def _config(self) -> Any:
        return untrained.read_causal_config(self._folder)

    @cached_property
    def _tokenizer(self) -> Any:
        return huggingface.read_tokenizer(self._folder)

    def new_settings(self, asked: TrainArguments, corpus: Corpus) -> RunSettings:
        self._require_room(corpus)
        placement = stated_placement(asked, starts_from_model=False)
        stated = {"context": GPTConfig.context} | asked.stated(Sizes)
        sizes = Sizes(**untrained.sizes_of(self._config, stated))
        tokens = max(self._tokenizer.get_vocab().values()) + 1
        sizes, chi = replace(sizes, vocab_size=max(sizes.vocab_size, tokens)), asked.chi
        largest = sizes.width * max(sizes.vocab_size, sizes.width, sizes.mlp_width)
        _require_small(largest, "The dense size of the largest weight")
        if chi is None and asked.budget:
            model = self._skeleton(sizes)
            weights = chosen_weights(model, placement.targets or None, placement.modes)
            layouts = mpo_layouts(weights, *placement.layout)
            chi = chi_within(asked.budget, model, layouts)
        rows = asked.batch_size or Recipe.batch_size
        recipe = subword_recipe(sizes.width, corpus.length, rows * sizes.context)
        return RunSettings(
            *(sizes, chi, "tuned", recipe.adjusted(**asked.stated(Recipe)), asked.seed or 0),
            corpus.record,
            teacher=self.record_teacher(asked.teacher) if asked.teacher else None,
            placement=placement,
            architecture=architecture_name(self._name),
        )

    def first_model(self, settings: RunSettings, corpus: Corpus) -> nn.Module:
        model, placement = self._skeleton(settings.config), settings.placement
        if settings.chi:
            modes, sites, low_rank = placement.layout
            layers: dict[str, Any] = {"modes": modes, "sites": sites, "low_rank": low_rank}
            to_mpo(model, settings.chi, targets=placement.targets or None, inplace=True, **layers)
        _require_small(count_parameters(model), "The number of parameters")
        with seeded(torch.device("cpu"), settings.seed):
            return self._of_the_run(untrained.initialised(model))

    def text(self, model: Any, corpus: Corpus, context: int) -> Text:
        return CausalModel(model, self._tokenizer).text(corpus, context)

    def record_teacher(self, name: Name) -> TeacherRecord:
        folder = locate_or_fetch(name)
        sha256 = fingerprint(open_task(folder).network)
        remember_location(sha256, [str(folder.absolute())])
        return TeacherRecord(architecture_name(name), sha256)

    def open_teacher(self, record: TeacherRecord, student: Any, context: int) -> nn.Module:
        teachers = map(open_task, likely_paths(record.sha256, []))
        teacher = next((t for t in teachers if fingerprint(t.network) == record.sha256), None)
        if teacher is None:
            raise InputError(
                f"The teacher {record.path} has moved or changed; "
                f"name the original with {option('teacher')}."
            )
        if not (
            isinstance(teacher, CausalModel)
            and teacher.reads_like(CausalModel(student, self._tokenizer))
            and teacher.network.config.get_text_config().vocab_size == student.config.vocab_size
            and (teacher.positions or context) >= context
        ):
            raise InputError(
                f"The teacher {record.path} needs the student's tokens and at least its context; "
                "choose a causal language model with the same tokenizer."
            )
        return teacher.network

    def begin(self, model: Any, folder: Path) -> None:
        if not self._checksums:
            with folder_files.staging(folder) as staged, huggingface.quietly():
                folder_files.write_companions(staged, None, self._folder)
                huggingface.write_config(staged, model)
                self._checksums = huggingface.companion_settings(staged)

    def save(self, model: Any, settings: RunSettings, checkpoint: Checkpoint, file: Path) -> None:
        """Dense weights have the name under which transformers opens them too."""
        replace(checkpoint, notes=self._checksums).write(file)
        corpus, context = asdict(settings.corpus.without_paths()), settings.config.context
        notes = {"run": {"corpus": corpus, "context": context}, "step": checkpoint.step}
        content = safetensors.torch.save(*pack(checkpoint.weights, self._checksums | notes))
        write_atomically(file.with_name(FOLDER_WEIGHTS if settings.chi else MODEL_FILE), content)

    def restore(self, file: Path) -> tuple[nn.Module, Checkpoint]:
        checkpoint = read_checkpoint(file)
        self._checksums = checkpoint.notes
        intact = {each.name for each in folder_files.unchanged_files(self._out, self._checksums)}
        if changed := self._checksums["files"].keys() - intact - {folder_files.GENERATION_CONFIG}:
            raise InputError(
                f"{self._out / min(changed)} has changed or gone since the run began; restore it, "
                f"or start a new run in another {option('out')}."
            )
        model = untrained.rebuilt(self._config, checkpoint.weights)
        return self._of_the_run(model), replace(checkpoint, weights={})

    def _skeleton(self, sizes: Sizes) -> Any:
        return untrained.skeleton(untrained.resized(self._config, asdict(sizes)))

    def _of_the_run(self, model: Any) -> Any:
        """It finds its tokenizer in the run's folder, as if it had been loaded from there."""
        untrained.adopt_special_tokens(model, self._tokenizer, self._folder)
        model.name_or_path = model.config.name_or_path = str(self._out.absolute())
        return model

    def _require_room(self, corpus: Corpus) -> None:
        """Of files that would pass for the model's, only those of an earlier run may go."""
        out = self._out
        if any(out.resolve() == Path(source).resolve() for source in corpus.record.paths):
            raise InputError(
                f"The tokenizer in {out} would join the corpus; choose another {option('out')}."
            )
        own = (
            {MODEL_FILE, FOLDER_WEIGHTS, *read_manifest(out)} if (out / "run.json").exists() else {}
        )
        found = *folder_files.core_files(out), *folder_files.preprocessor_files(out)
        for name in (*(file.relative_to(out).as_posix() for file in found), *read_manifest(out)):
            if name not in own:
                raise foreign_file(out / name)


def _require_small(count: int, what: str) -> None:
    limits.require_at_most(limits.DENSE_PARAMETERS, count, what, "choose a smaller model")
