"""`pympo report`."""

from pathlib import Path

import click

from pympo.cli.options import force_option, json_option
from pympo.cli.output import print_json, print_table, say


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
    from pympo.study.report import report

    written = report(folder, out, overwrite=force)
    table = written.scores
    if as_json:
        listing = {"out": str(written.folder), "files": written.files}
        print_json(listing | {"unfinished": written.unfinished, "scores": table.records()})
        return
    print_table(table.headings, table.shown_rows, text_columns=2)
    say(f"\nWrote {len(written.files)} files. Open {written.folder / 'index.html'}")
