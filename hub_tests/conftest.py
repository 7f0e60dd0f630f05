"""One compressed embedder, which the tests of both exports share."""

from pydoc_data.topics import topics

import pytest

import pympo


def lines_on(*names):
    """Sentences of Python's own manual, which every installation has."""
    text = " ".join(" ".join(topics[name] for name in names).split())
    return [line for line in text.split(". ") if 30 < len(line) < 200]


@pytest.fixture(scope="session")
def sentences():
    """Some that calibration has not seen."""
    return lines_on("execmodel")[:16]


@pytest.fixture(scope="session")
def small_embedder(tmp_path_factory):
    """The folder of all-MiniLM-L6-v2 in 14 MB, calibrated on very little."""
    folder = tmp_path_factory.mktemp("embedder")
    data, out = folder / "lines.txt", folder / "small"
    data.write_text("\n".join(lines_on("objects", "types")[:100]), encoding="utf-8")
    name = "sentence-transformers/all-MiniLM-L6-v2"
    pympo.compress(name, size="14MB", data=data, calibration_tokens=1024, out=out)
    return out
