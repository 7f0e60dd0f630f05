"""Compare pympo's adapters with PEFT's, and write the tables and the figure of docs/adapters.md."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from benchmarks import report
from benchmarks.adapters import page
from benchmarks.adapters.contest import Contest
from benchmarks.adapters.methods import LARGER, NONE, SMALL, SMALLER_IA3
from benchmarks.adapters.workloads import Sentiment, Shakespeare
from benchmarks.pretrained import Workshop, work_option

from pympo.errors import PympoError
from pympo.system.cpu import keep_freed_memory

SECTIONS: dict[str, Any] = {"adapters": page}
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_DOCS = Path(__file__).resolve().parents[1] / "docs"
_SEEDS = 3


def language(work: Path, text: Path) -> list[page.Row]:
    contest = Contest(Workshop(work), Shakespeare("distilbert/distilgpt2", text, work))
    rows = [contest.row(method, _SEEDS) for method in (*SMALL, SMALLER_IA3)]
    return rows + [contest.row(method, 1) for method in (NONE, *LARGER)]


def classifier(work: Path, train: Path, development: Path) -> list[page.Row]:
    workload = Sentiment("distilbert/distilbert-base-uncased", train, development)
    return [Contest(Workshop(work), workload).row(method, _SEEDS) for method in (NONE, *SMALL)]


@click.command(help=f"{__doc__} A task whose data are not named keeps its stored results.")
@click.option("--shakespeare", type=_FILE, help="Tiny Shakespeare.")
@click.option("--sst2", type=_FILE, nargs=2, help="SST-2's training and development rows.")
@work_option("adapters")
def main(shakespeare: Path | None, sst2: tuple[Path, Path] | None, work: Path) -> None:
    def measure() -> dict[str, Any]:
        found = {"language": language(work / "language", shakespeare)} if shakespeare else {}
        found |= {"classifier": classifier(work / "classifier", *sst2)} if sst2 else {}
        return report.stored_results("adapters", _DOCS) | found

    keep_freed_memory()
    try:
        if shakespeare or sst2:
            report.record("adapters", SimpleNamespace(measure=measure), _DOCS)
        click.echo(report.publish("adapters", SECTIONS["adapters"], _DOCS, "scripts/adapters.py"))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
