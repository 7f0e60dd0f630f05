"""Storing a section's results as JSON, and writing them into their page."""

import json
import platform
import time
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any, Protocol

import psutil
import torch

from benchmarks.timing import foreign_cpu_seconds
from pympo import __version__
from pympo.errors import InputError
from pympo.system.devices import cpu_name
from pympo.system.products import has_native_bfloat16

FORMAT = 1


class Section(Protocol):
    def measure(self) -> dict[str, Any]:
        """Run the benchmarks and return their results, fit for JSON."""

    def render(self, results: dict[str, Any], folder: Path) -> dict[str, str]:
        """Markdown by block name. Figures go in `folder`, which the page knows as `figures/`.

        Block NAME replaces what the page has between `<!-- NAME -->` and `<!-- /NAME -->`.
        The page also needs a block SECTION-machine, which says where the results come from.
        """


def record(name: str, section: Section, docs: Path) -> None:
    """Measure a section, and store its results with the machine."""
    start, foreign = time.perf_counter(), foreign_cpu_seconds()
    results = section.measure()
    seconds = time.perf_counter() - start
    machine = {
        "cpu": cpu_name() + " with native bfloat16" * has_native_bfloat16(torch.device("cpu")),
        "cores": psutil.cpu_count(),
        "threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "system": platform.system(),
        "python": platform.python_version(),
        "torch": torch.__version__,
        "pympo": __version__,
        "date": date.today().isoformat(),
        "seconds": round(seconds),
        "foreign_load": round(max(0, foreign_cpu_seconds() - foreign) / seconds, 3),
    }
    stored = {"format": FORMAT, "machine": machine, "results": results}
    results_file(name, docs).parent.mkdir(parents=True, exist_ok=True)
    results_file(name, docs).write_text(json.dumps(stored, indent=1) + "\n", "utf-8")


def results_file(name: str, docs: Path) -> Path:
    return docs.resolve().with_name("experiments") / "benchmarks" / f"{name}.json"


def stored_results(name: str, docs: Path) -> dict[str, Any]:
    file = results_file(name, docs)
    return json.loads(file.read_text("utf-8"))["results"] if file.exists() else {}


def page_of(name: str, docs: Path) -> Path:
    if name in ("julia", "adapters"):
        return docs / f"{name}.md"
    if name == "deployed":
        return docs / "deployment.md"
    return docs / ("compression.md" if name.startswith("compress-") else "performance.md")


def publish(name: str, section: Section, docs: Path, command: str | None = None) -> str:
    """Rewrite a section's blocks of the page from its stored results, and return their text."""
    source, page = results_file(name, docs), page_of(name, docs)
    stored = json.loads(source.read_text("utf-8")) if source.exists() else {}
    if stored.get("format") != FORMAT:
        raise InputError(f"{source} holds no results of format {FORMAT}; run the section {name}.")
    blocks = section.render(stored["results"], docs / "figures")
    blocks[f"{name}-machine"] = (
        "`{command}`, {date}: {cpu}, {threads} of {cores} cores, torch {torch}, "
        "other load {foreign_load:.2f}."
    ).format(command=command or f"scripts/benchmark.py {name}", **stored["machine"])
    fill_blocks(page, blocks)
    return "\n\n".join(blocks.values())


def fill_blocks(page: Path, blocks: dict[str, str]) -> None:
    text = page.read_text("utf-8")
    for block, markdown in blocks.items():
        opening, closing = f"<!-- {block} -->", f"<!-- /{block} -->"
        before, _, rest = text.partition(opening)
        _, found, after = rest.partition(closing)
        if not found:
            raise InputError(f"{page} has no place for a block; add {opening} and {closing}.")
        text = f"{before}{opening}\n{markdown}\n{closing}{after}"
    page.write_text(text, "utf-8")


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds * 1e6:.0f} µs"
