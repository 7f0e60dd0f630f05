"""Arguments and options that several commands share."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from pympo import limits

POSITIVE = click.IntRange(min=1)
SEED = click.IntRange(0, 2**63 - 1)
SITES = click.IntRange(2, 8)

# A string, for a Path would lose the ./ that keeps a name from being taken for the hub's.
model_argument = click.argument("model_path", metavar="MODEL", type=click.Path())
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print only JSON on standard output."
)
force_option = click.option("--force", is_flag=True, help="Replace what is already at --out.")
modes_option = click.option(
    "--modes",
    metavar="PATTERN=OUT:IN",
    multiple=True,
    help="The out modes and the in modes of the layers that match, such as 'mlp.up=8,8,8:4,4,8'. "
    "May be repeated.",
)
label_option = click.option(
    "--label-field",
    metavar="NAME",
    help="The column or JSON field that holds a classifier's labels. "
    "Default: found by its usual names.",
)
sites_option = click.option(
    "--sites",
    type=SITES,
    metavar="N",
    help="Give N cores with balanced modes to every MPO that --modes does not name.",
)


def device_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """--device, which the command is given, and --threads, which is in force while it runs."""

    @wraps(command)
    def with_threads(*args: Any, threads: int | None, **kwargs: Any) -> Any:
        from pympo.system.threads import using_threads

        with using_threads(threads):
            return command(*args, **kwargs)

    device = click.option(
        "--device",
        metavar="NAME",
        default="auto",
        help="cpu, cuda, cuda:N or mps. auto, the default, takes CUDA if there is one.",
    )
    threads = click.option(
        "--threads",
        type=click.IntRange(1, limits.THREADS),
        metavar="N",
        help="CPU threads. Default: OMP_NUM_THREADS, or one for each core.",
    )
    return device(threads(with_threads))


def corpus_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The keywords of `find_corpus`: data (None or a tuple), encoding, raw and text_field."""
    data = click.option(
        "--data",
        metavar="PATH",
        multiple=True,
        callback=lambda _context, _option, names: names or None,
        help="A text, CSV or JSON file (also .gz), a folder, a quoted pattern, "
        "- for standard input, `shakespeare` or `python-docs`. May be repeated. "
        "Default: the model's own corpus; for a new model of `train`, Tiny Shakespeare.",
    )
    encoding = click.option("--encoding", metavar="NAME", help="Of the files. Default: UTF-8.")
    raw = click.option("--raw", is_flag=True, help="Keep line ends and accents as they are.")
    text_field = click.option(
        "--text-field",
        metavar="NAME",
        multiple=True,
        callback=lambda _context, _option, names: ",".join(names) or None,
        help="The column or JSON field that holds the text, or a pair such as query,passage. "
        "Default: found by its usual names.",
    )
    return data(encoding(raw(text_field(command))))
