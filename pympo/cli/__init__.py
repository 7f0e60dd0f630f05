"""The commands. Each parses, calls the library and prints, and imports torch only when it runs."""

import io
import sys
from typing import Any

import click

from pympo import __version__
from pympo.cli.compress import compress
from pympo.cli.evaluate import evaluate
from pympo.cli.export import export
from pympo.cli.finetune import finetune
from pympo.cli.generate import generate
from pympo.cli.info import info
from pympo.cli.parity import clone_reference, parity
from pympo.cli.report import report
from pympo.cli.sweep import sweep
from pympo.cli.train import train
from pympo.errors import PympoError, is_out_of_memory, options_as_flags
from pympo.system.progress import showing
from pympo.system.terminal import printable

_OUT_OF_MEMORY = "Out of memory; choose a smaller model, --context or --micro-batch."


class _Commands(click.Group):
    """Turns the failures that a user can mend into one line and exit status 1."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # the same bytes under any locale
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        # Patterns are for --data and --target to match, so click must not expand them on Windows.
        return super().main(*args, **{"windows_expand_args": False, **kwargs})

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with options_as_flags(), showing(True):
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly
        except click.UsageError as error:
            if "extra argument" not in error.message:  # click quotes the user's words in the others
                raise
            has_data = error.ctx is not None and error.ctx.params.get("data")
            advice = ". For several files, repeat --data, or quote a pattern." if has_data else ""
            raise click.UsageError(printable(error.message) + advice, error.ctx) from error
        except (PympoError, OSError) as error:
            raise click.ClickException(printable(str(error))) from error
        except (MemoryError, RuntimeError) as error:
            if is_out_of_memory(error):
                raise click.ClickException(_OUT_OF_MEMORY) from error
            raise


@click.group(
    cls=_Commands,
    commands=[
        train,
        evaluate,
        generate,
        compress,
        finetune,
        info,
        sweep,
        report,
        export,
        parity,
        clone_reference,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def main() -> None:
    """Train and compress transformers with Matrix Product Operator (MPO) layers.

    Start with `pympo train --chi 16`. MODEL is a run folder, a model file, or a model that ships
    with pympo: shakespeare-chi16, shakespeare-best or shakespeare-tiny.
    """
