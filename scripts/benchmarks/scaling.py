"""How time and memory grow at ten times the width, the batch and the corpus."""

import random
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from benchmarks.model import megabytes, time_step
from benchmarks.report import duration, table
from benchmarks.timing import in_fresh_process, peak_bytes
from pympo.data.corpus import read_corpus

STEPS = [
    ("pympo", 8, 128),
    ("dense", 8, 128),
    ("pympo", 80, 128),
    ("pympo", 8, 1280),
    ("dense", 8, 1280),
]
"""(contestant, batch, width)"""


def measure() -> dict[str, Any]:
    steps = []
    for contestant, batch, width in STEPS:
        (_, seconds), peak = in_fresh_process(time_step, contestant, batch, width)
        layers = "dense" if contestant == "dense" else "χ = 16"
        steps.append(
            {"layers": layers, "batch": batch, "width": width, "seconds": seconds, "peak": peak}
        )

    corpora = []
    words = ["the", "café", "is", "warm", "and", "“naïve”", "tea", "rain.\r\n"]
    megabyte = " ".join(random.Random(0).choices(words, k=200_000)).encode()[:1_000_000]
    with TemporaryDirectory() as folder:
        for copies in (10, 100):
            path = Path(folder, "corpus.txt")
            size = path.write_bytes(megabyte.decode(errors="ignore").encode() * copies)
            (seconds, before), peak = in_fresh_process(_load, str(path))
            corpora.append({"size": size, "seconds": seconds, "growth": peak - before})
    return {"steps": steps, "corpora": corpora}


def _load(path: str) -> tuple[float, int]:
    """The seconds from a file to its tokens, and the process's peak memory beforehand."""
    before, start = peak_bytes(), perf_counter()
    corpus = read_corpus(path)
    corpus.tokens(corpus.alphabet)
    return perf_counter() - start, before


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    steps = (
        [
            s["layers"],
            s["width"],
            f"{s['batch']} × 256",
            duration(s["seconds"]),
            megabytes(s["peak"]),
        ]
        for s in results["steps"]
    )
    corpora = (
        [megabytes(c["size"]), duration(c["seconds"]), megabytes(c["growth"])]
        for c in results["corpora"]
    )
    return {
        "scaling-steps": table(["Layers", "Width", "Tokens", "Step", "Peak memory"], steps),
        "scaling-corpora": table(["Corpus", "Loading", "Added peak memory"], corpora),
    }
