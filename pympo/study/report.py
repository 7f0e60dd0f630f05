"""What `pympo report` does."""

from dataclasses import dataclass
from pathlib import Path

from pympo.study.page import OPTIONAL_FILES, report_files
from pympo.study.results import read_results
from pympo.study.table import Table
from pympo.study.tables import scores
from pympo.system.atomic import require_destination, write_atomically
from pympo.system.progress import remark


@dataclass(frozen=True)
class Report:
    folder: Path
    files: list[str]
    unfinished: list[str]
    scores: Table


def report(runs: Path, out: Path | None = None, *, overwrite: bool = False) -> Report:
    """Write tables, figures and a page on the runs in a folder."""
    out = out or runs / "report"
    require_destination(out, is_folder=True, replace=overwrite)
    results = read_results(runs)
    if results.unfinished:
        remark(f"Not finished, and left out: {', '.join(results.unfinished)}")
    files = report_files(results)
    for name, content in files.items():
        write_atomically(out / name, content)
    for name in set(OPTIONAL_FILES) - files.keys():  # of the report that this one replaces
        (out / name).unlink(missing_ok=True)
    return Report(out, sorted(files), results.unfinished, scores(results))
