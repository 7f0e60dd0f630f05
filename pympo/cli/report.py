"""`pympo report`."""

from pathlib import Path

import click

from pympo.cli.options import force_option, json_option
from pympo.cli.output import print_json, print_table, say
from pympo.system.progress import remark


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder to write. Default: DIR/report.",
)
@force_option
@json_option
def report(folder: Path, out: Path | None, force: bool, as_json: bool) -> None:
    """Write tables, figures and a page on the runs in DIR."""
    from pympo.study.page import OPTIONAL_FILES, report_files
    from pympo.study.results import read_results
    from pympo.study.tables import scores
    from pympo.system.atomic import require_destination, write_atomically

    out = out or folder / "report"
    require_destination(out, is_folder=True, replace=force)
    results = read_results(folder)
    if results.unfinished:
        remark(f"Not finished, and left out: {', '.join(results.unfinished)}")
    files = report_files(results)
    for name, content in files.items():
        write_atomically(out / name, content)
    for name in set(OPTIONAL_FILES) - files.keys():  # of the report that this one replaces
        (out / name).unlink(missing_ok=True)

    table = scores(results)
    if as_json:
        listing = {"out": str(out), "files": sorted(files), "unfinished": results.unfinished}
        print_json(listing | {"scores": table.records()})
        return
    print_table(table.headings, table.shown_rows, text_columns=2)
    say(f"\nWrote {len(files)} files. Open {out / 'index.html'}")
