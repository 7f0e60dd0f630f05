"""The teacher of a run that learns by distillation."""

from dataclasses import dataclass
from pathlib import Path

from pympo.errors import InputError, option
from pympo.nn.discovery import fingerprint
from pympo.picogpt.files.store import read_model
from pympo.picogpt.model import PicoGPT
from pympo.store.names import Name, locate, portable


@dataclass(frozen=True)
class TeacherRecord:
    path: str
    sha256: str
    """Of its weights, so that a resumed run is sure to have the same teacher."""


def record_teacher(path: Name) -> TeacherRecord:
    return TeacherRecord(str(locate(path).absolute()), fingerprint(read_model(path).model))


def open_teacher(record: TeacherRecord, student: PicoGPT) -> PicoGPT:
    path = Path(record.path)
    teacher = read_model(path if path.exists() else Path(portable(record.path))).model
    if fingerprint(teacher) != record.sha256:
        raise InputError(
            f"The teacher {record.path} has changed; name the original with {option('teacher')}."
        )
    if teacher.alphabet != student.alphabet or teacher.config.context < student.config.context:
        raise InputError(
            f"The teacher {record.path} needs the student's alphabet and at least its context; "
            "choose one that was trained on the same corpus."
        )
    return teacher
