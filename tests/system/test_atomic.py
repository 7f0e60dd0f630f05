import errno
import time
from pathlib import Path

import pytest

from pympo.errors import PympoError
from pympo.system.atomic import write_atomically


@pytest.fixture
def held_for(monkeypatch):
    """Make renames fail as on Windows, until a reader has had the file for so many seconds."""
    Path("file").write_bytes(b"old")
    rename, waited = Path.replace, []
    monkeypatch.setattr(time, "sleep", waited.append)

    def hold(seconds):
        def blocked(source, target):
            if sum(waited) < seconds:
                raise PermissionError(errno.EACCES, "Access is denied")
            return rename(source, target)

        monkeypatch.setattr(Path, "replace", blocked)

    return hold


def test_a_rename_waits_for_a_reader(held_for):
    held_for(3)
    write_atomically(Path("file"), [b"n", b"ew"])
    assert Path("file").read_bytes() == b"new"


def test_a_reader_that_stays_is_named_and_nothing_is_lost(held_for):
    held_for(60)
    with pytest.raises(PympoError, match="close any program that has it open"):
        write_atomically(Path("file"), b"new")
    assert {file.name: file.read_bytes() for file in Path().iterdir()} == {"file": b"old"}
