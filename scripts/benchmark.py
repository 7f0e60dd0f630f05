"""Run pympo's benchmarks and write their results into the pages under docs/.

    python scripts/benchmark.py                   # every section of performance.md
    python scripts/benchmark.py layer             # one section; the others keep their results
    python scripts/benchmark.py compress-picogpt  # a section of compression.md
    python scripts/benchmark.py --render-only     # tables and figures from the stored results

A section is a module of scripts/benchmarks/ that has the two functions of `report.Section` and is
listed in SECTIONS.
"""

from pathlib import Path

import click
import torch
from benchmarks import (
    across_blocks,
    compress_large,
    compress_picogpt,
    grid,
    layer,
    model,
    picompo,
    quality,
    report,
    scaling,
    step,
    threads,
)

from pympo.errors import PympoError

PERFORMANCE: dict[str, report.Section] = {
    "layer": layer,
    "grid": grid,
    "model": model,
    "step": step,
    "networks": across_blocks,
    "threads": threads,
    "quality": quality,
    "scaling": scaling,
}
SECTIONS: dict[str, report.Section] = PERFORMANCE | {
    "compress-picogpt": compress_picogpt,
    "compress-large": compress_large,
    "julia": picompo,
}


@click.command(help="Run the named sections, or all of performance.md, and update their page.")
@click.argument("names", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--render-only", is_flag=True, help="Measure nothing; use the stored results.")
@click.option("--threads", "thread_count", type=click.IntRange(min=1), default=2, show_default=True)
@click.option(
    "--docs",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=Path(__file__).resolve().parents[1] / "docs",
    help="The folder that holds the pages, if not the project's. Results go beside it.",
)
def main(names: tuple[str, ...], render_only: bool, thread_count: int, docs: Path) -> None:
    torch.set_num_threads(thread_count)
    try:
        for name in names or PERFORMANCE:
            if not render_only:
                torch.manual_seed(0)
                report.record(name, SECTIONS[name], docs)
            click.echo(report.publish(name, SECTIONS[name], docs))
    except (PympoError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
