import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def without_curves(monkeypatch):
    """Drawing a run's curves takes longer than training a tiny model."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture
def stored_sweep():
    """A copy of a small sweep of which only the summaries are left."""
    return Path(shutil.copytree(Path(__file__).parents[1] / "formats" / "sweep-1", "stored"))
