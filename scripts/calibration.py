"""Calibrate an embedder on short sentences, and write how it does on other texts into the docs."""

import csv
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import torch
from benchmarks import report

import pympo
from pympo.api.models import open_model, open_task
from pympo.compression.config import CompressionConfig
from pympo.compression.pipeline import shrink
from pympo.compression.size import parse_size
from pympo.data.windows import spread
from pympo.errors import PympoError
from pympo.hf.store import HuggingFaceStore
from pympo.tasks import fidelity, task_for
from pympo.tasks.embedder import neighbour_recall

NAME, MODEL, SIZE = "compress-narrow", "sentence-transformers/all-MiniLM-L6-v2", "10MB"
_TEXTS, _CHARACTERS = 200, 1_500  # of each kind; most passages fill the model's 256 tokens
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_DOCS = Path(__file__).resolve().parents[1] / "docs"


def measure(sentences: Sequence[Path], pairs: Path, wikitext: Path) -> dict[str, Any]:
    task, models = open_task(MODEL), {}
    for file in sentences:
        models[f"{file.stem} alone"] = _without_coverage(file)
        models[f"{file.stem}, as pympo extends it"] = pympo.compress(MODEL, size=SIZE, data=file)
    results: dict[str, Any] = {label: {} for label in models}
    encode = partial(task.tokenizer, padding=True, truncation=True, return_tensors="pt")
    for kind, texts in _scored_texts(pairs, wikitext).items():
        parts = (texts[start : start + 8] for start in range(0, len(texts), 8))
        batches = [dict(encode(part, max_length=task.window_length)) for part in parts]
        expected = fidelity.predictions(task.wrap(task.network), batches)
        for label, model in models.items():
            found = fidelity.predictions(task.wrap(model), batches)
            cosine = float((found * expected).sum(1).mean())
            results[label][kind] = {"cosine": cosine, "recall": neighbour_recall(found, expected)}
    return results


def _without_coverage(sentences: Path) -> Any:
    network, store = open_model(MODEL)
    assert isinstance(store, HuggingFaceStore)
    task, size = task_for(network), parse_size(SIZE)
    config = CompressionConfig(size=size, reserved=store.reserve(network, size))
    batches = task.calibration_batches(task.read_data(sentences))
    return shrink(task.network, config, batches, runner=task.wrap(task.network))


def _scored_texts(pairs: Path, wikitext: Path) -> dict[str, list[str]]:
    """None is from Python's own installation, from which calibration takes its general text."""

    def passages(files: Iterable[Path]) -> list[str]:
        text = "\n".join(file.read_text("utf-8") for file in sorted(files))
        spans = spread(range(len(text)), _CHARACTERS, _TEXTS * _CHARACTERS)
        return [text[span.start : span.stop] for span in spans]

    with pairs.open(encoding="utf-8", newline="") as lines:
        rows = csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
        english = list(dict.fromkeys(row["english"] for row in rows))
    library = Path(torch.__file__).parent
    return {
        "Short sentences": english[:: len(english) // _TEXTS][:_TEXTS],
        "Long passages": passages([wikitext]),
        "Python": passages((library / "nn").rglob("*.py")),
        "C++": passages((library / "include" / "c10").rglob("*.h")),
    }


def render(results: dict[str, Any], folder: Path) -> dict[str, str]:
    rows = (
        [label, *(f"{each['cosine']:.3f}, {each['recall']:.0%}" for each in scores.values())]
        for label, scores in results.items()
    )
    return {NAME: report.table(["Calibration", *next(iter(results.values()))], rows)}


SECTIONS: dict[str, Any] = {NAME: SimpleNamespace(render=render)}


@click.command(help=f"{__doc__} Without the three files, only render the stored results.")
@click.option("--sentences", type=_FILE, multiple=True, help="Short texts to calibrate on.")
@click.option("--pairs", type=_FILE, help="A TSV file of others, in the column `english`.")
@click.option("--wikitext", type=_FILE, help="WikiText-2's raw test split.")
def main(**files: Any) -> None:
    if any(files.values()) and not all(files.values()):
        raise click.UsageError("Give all of --sentences, --pairs and --wikitext, or none.")
    section: Any = SimpleNamespace(measure=partial(measure, **files), render=render)
    try:
        if all(files.values()):
            report.record(NAME, section, _DOCS)
        click.echo(report.publish(NAME, section, _DOCS, "scripts/calibration.py"))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
