import shutil
from pathlib import Path

import pytest


@pytest.fixture
def stored_sweep():
    """A copy of a small sweep of which only the summaries are left."""
    return Path(shutil.copytree(Path(__file__).parents[1] / "formats" / "sweep-1", "stored"))
