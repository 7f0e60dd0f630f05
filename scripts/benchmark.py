"""Run pympo's benchmarks and write their results into the pages under docs/.

    python scripts/benchmark.py                   # every section of performance.md
    python scripts/benchmark.py layer             # one section; the others keep their results
    python scripts/benchmark.py compress-picogpt  # a section of compression.md
    python scripts/benchmark.py gpu               # CUDA's checks and times, even in a bare checkout
    python scripts/benchmark.py gpu --tiny        # the same on the CPU, to try the command itself
    python scripts/benchmark.py --render-only     # tables and figures from the stored results

A section is a module of scripts/benchmarks/ that has the two functions of `report.Section` and is
listed in SECTIONS.
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for a checkout that is not installed

import click
import torch
from benchmarks import (
    across_blocks,
    algebra,
    compress_large,
    compress_picogpt,
    gpu,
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
    "algebra": algebra,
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
    "gpu": gpu.Section(),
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
@click.option("--only", multiple=True, metavar="PATTERN", help="For gpu: redo only these jobs.")
@click.option("--tiny", is_flag=True, help="For gpu: run on the CPU, small, and keep no result.")
def main(
    names: tuple[str, ...],
    render_only: bool,
    thread_count: int,
    docs: Path,
    only: tuple[str, ...],
    tiny: bool,
) -> None:
    if (only or tiny) and names != ("gpu",):
        raise click.UsageError("--only and --tiny are for the section gpu; name it alone.")
    if names != ("gpu",):
        torch.set_num_threads(thread_count)
    with TemporaryDirectory() as scratch:
        if tiny:
            docs = shutil.copytree(docs, Path(scratch, "docs"))
        on_gpu = gpu.Section(tiny, only, earlier=report.stored_results("gpu", docs) if only else {})
        try:
            for name in names or PERFORMANCE:
                section = on_gpu if name == "gpu" else SECTIONS[name]
                if not render_only:
                    torch.manual_seed(0)
                    report.record(name, section, docs)
                click.echo(report.publish(name, section, docs))
                if name == "step" and (readme := docs.with_name("README.md")).exists():
                    report.fill_blocks(readme, {"training-time": step.training_time(docs)})
        except (PympoError, OSError) as error:
            raise click.ClickException(str(error)) from error
        if "gpu" in names and gpu.failures(report.stored_results("gpu", docs)):
            sys.exit(1)


if __name__ == "__main__":
    main()
