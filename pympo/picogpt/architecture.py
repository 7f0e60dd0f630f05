"""What a run has to know about its kind of model."""

from pathlib import Path
from typing import Any

from torch import nn

from pympo.arguments.train import TrainArguments
from pympo.data.corpus import Corpus
from pympo.nn.conversion import decompress, free_gauge
from pympo.nn.networked import network_in, to_network
from pympo.picogpt import teacher
from pympo.picogpt.batches import Text
from pympo.picogpt.files.native import StoredModel, settings_of
from pympo.picogpt.files.store import read_model, write_model
from pympo.picogpt.model import PicoGPT
from pympo.picogpt.settings import RunSettings, new_settings
from pympo.picogpt.teacher import TeacherRecord
from pympo.store.checkpoint import Checkpoint
from pympo.store.names import MODEL_FILE, Name
from pympo.training.distillation import is_rounded


class Architecture:
    """This class is PicoGPT's. Its subclass in api/architecture.py is that of any other model."""

    def new_settings(self, asked: TrainArguments, corpus: Corpus) -> RunSettings:
        return new_settings(asked, corpus, asked.start_from and _read_start(asked.start_from))

    def first_model(self, settings: RunSettings, corpus: Corpus) -> nn.Module:
        if settings.started_from is None:
            return settings.fresh_model(corpus.alphabet)
        model = _read_start(Path(settings.started_from))
        if settings.network and (settings.chi or settings.network != network_in(model)):
            return to_network(decompress(model), settings.network, settings.chi)
        return model

    def text(self, model: Any, corpus: Corpus, context: int) -> Text:
        return Text.of_characters(corpus.tokens(model.alphabet), context, len(model.alphabet))

    def record_teacher(self, name: Name) -> TeacherRecord:
        return teacher.record_teacher(name)

    def open_teacher(self, record: TeacherRecord, student: Any, context: int) -> nn.Module:
        return teacher.open_teacher(record, student)

    def begin(self, model: Any, folder: Path) -> None:
        """Write what belongs to the model and never changes."""

    def save(self, model: Any, settings: RunSettings, checkpoint: Checkpoint, file: Path) -> None:
        """Write the checkpoint, and then its model beside it. `model` may have moved on since."""
        saved = PicoGPT.from_state_dict(model.config, model.alphabet, checkpoint.weights)
        stored = StoredModel(saved, settings.corpus, checkpoint.step)
        checkpoint.write(file, settings_of(stored))
        write_model(file.with_name(MODEL_FILE), stored)

    def restore(self, file: Path) -> tuple[nn.Module, Checkpoint]:
        """The model of a checkpoint, and the step and the optimiser's state to go on from."""
        stored = read_model(file)
        return stored.model, Checkpoint(step=stored.step, optimiser=stored.optimiser)


def _read_start(name: Name) -> PicoGPT:
    """Integers cannot learn, so the weights of a rounded model become floats again."""
    model = read_model(name).model
    return free_gauge(model) if is_rounded(model) else model
