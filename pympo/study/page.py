"""The files of a report: tables, figures, and a page that holds them all."""

from base64 import b64encode
from collections.abc import Iterator
from html import escape
from operator import attrgetter

from matplotlib.figure import Figure

from pympo.study import training_figures, weight_figures
from pympo.study.results import Results, command_line, visible
from pympo.study.style import drawing, pdf, png
from pympo.study.table import escape_markdown
from pympo.study.tables import all_tables

OPTIONAL_FILES = (
    "reconstruction.csv",
    "factorisations.csv",
    *(f"{name}.{kind}" for name in ("layer_errors", "spectra") for kind in ("png", "pdf")),
)
"""Those that only some studies give."""
_SEEDS = "A line is the mean over seeds, and its band spans them."
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>pympo report</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem }}
section {{ overflow-x: auto }}
h2 {{ margin: 2.5rem 0 0 }}
p {{ color: #444; margin: .3rem 0 1rem }}
img {{ max-width: 100% }}
table {{ border-collapse: collapse; font-size: 15px; font-variant-numeric: tabular-nums }}
th, td {{ padding: .25rem .6rem; text-align: left }}
th {{ border-bottom: 2px solid }}
tbody tr:nth-child(even) {{ background: #f3f3f3 }}
.number {{ text-align: right; white-space: nowrap }}
</style>
<h1>pympo report</h1>
<p>{overview}</p>
{sections}
</html>
"""


def report_files(results: Results) -> dict[str, bytes]:
    """The content of each file, by its name."""
    files: dict[str, bytes] = {}
    markdown, sections = ["# pympo report", escape_markdown(overview(results))], []
    for table in all_tables(results):
        files[f"{table.name}.csv"] = table.csv().encode()
        markdown += [f"## {table.title}", table.caption, table.markdown()]
        sections.append(_section(table.title, table.caption, table.html()))
    images = []
    with drawing():
        for name, title, caption, figure in _figures(results):
            if figure is not None:
                files[f"{name}.png"], files[f"{name}.pdf"] = png(figure), pdf(figure)
                source = f"data:image/png;base64,{b64encode(files[f'{name}.png']).decode()}"
                width = round(96 * figure.get_figwidth())
                image = f'<img alt="{title}" width="{width}" src="{source}">'
                images.append(_section(title, caption, image))
    sections = [images[0], *sections, *images[1:]]  # the Pareto frontier leads
    files["tables.md"] = ("\n\n".join(markdown) + "\n").encode()
    page = _PAGE.format(overview=escape(overview(results)), sections="\n".join(sections))
    return files | {"index.html": page.encode()}


def overview(results: Results) -> str:
    runs = [run for group in results.groups for run in group.runs]
    hours = sum(run.seconds for run in runs) / 3600
    text = (
        f"{len(runs)} run{'s' * (len(runs) > 1)} on {results.corpus.name}, {hours:.1f} hours in all"
    )
    if machines := sorted({run.machine for run in runs if run.machine}):
        text += f", on {'; '.join(machines)}"
    if results.shared_flags:
        text += f". All have {command_line(results.shared_flags)}"
    if results.unfinished:
        text += f". Not finished, and left out: {', '.join(results.unfinished)}"
    return visible(f"{text}.")


def _figures(results: Results) -> Iterator[tuple[str, str, str, Figure | None]]:
    """The name, the title, the caption and the figure, if the runs give one."""
    caption = (
        "The frontier is the best result at up to each size. Bars are ± one standard deviation."
    )
    yield "pareto", "Quality against size", caption, training_figures.pareto(results)
    for name, title, label, scale in (
        ("training_loss", "Training loss", "training loss (nats)", 1),
        ("validation_loss", "Validation loss", "validation loss (nats)", 1),
        ("validation_accuracy", "Validation accuracy", "validation accuracy (%)", 100),
    ):
        caption = _SEEDS
        if name != "training_loss":
            caption += " The last point is on the whole split, and the others on a fixed sample."
        yield name, title, caption, training_figures.curves(results, attrgetter(name), label, scale)
    caption = "TT-SVD of a dense model's weights, as a mean over blocks and seeds."
    yield "layer_errors", "Error per layer", caption, weight_figures.errors(results)
    caption = (
        "Singular values across each bond, as a mean over layers and seeds. "
        "The flatter a spectrum, the more a truncation loses."
    )
    yield "spectra", "Bond spectra", caption, weight_figures.spectra(results)


def _section(title: str, caption: str, content: str) -> str:
    return f"<section>\n<h2>{title}</h2>\n<p>{caption}</p>\n{content}\n</section>"
