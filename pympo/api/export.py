"""Writing any model for a program that does not have pympo."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from pympo.api.models import open_model
from pympo.arguments.base import verb
from pympo.arguments.export import ExportArguments
from pympo.errors import InputError, PympoError, option
from pympo.exporters.hf_compact import write_hf_compact
from pympo.exporters.lora import write_lora
from pympo.hf.huggingface import read_tokenizer
from pympo.hf.store import HuggingFaceStore
from pympo.nn.adapters import merged
from pympo.nn.checks import copy_model
from pympo.nn.conversion import decompress
from pympo.nn.formats.adapted import adapted_in
from pympo.picogpt.files.export import export_model
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.store import PicoGPTStore
from pympo.store.adapter import refuse_overwriting_base
from pympo.store.base import Store, refuse_overwriting_run
from pympo.system.atomic import require_destination
from pympo.system.progress import showing


@verb(ExportArguments)
def export(asked: ExportArguments) -> Path:
    """Write a model for a program that does not have pympo.

    Returns:
        `path`, as a `Path`.

    >>> import numpy, pympo, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pympo.export("shakespeare-chi16", f"{folder}/model.npz", format="npz")
    ...     with numpy.load(path) as arrays:
    ...         arrays["head.weight"].shape
    (65, 128)
    """
    model, path, format = asked.model, asked.path, asked.format
    chosen = FORMATS[format]
    if missing := next((name for name in chosen.packages if not find_spec(name)), None):
        raise PympoError(
            f"{option('format', format)} needs {missing}, which comes with the extra {format}: "
            f'pip install ".[{format}]"'
        )
    require_destination(path, is_folder=chosen.is_folder, replace=asked.overwrite)
    refuse_overwriting_run(path)
    with showing(asked.progress):
        network, store = open_model(model, tokenizer=asked.tokenizer)
        store.refuse_overwriting_source(path)
        is_live = isinstance(model, nn.Module)
        if not isinstance(store, chosen.families):
            name = f"This {type(model).__name__}" if is_live else model
            wanted = " or ".join(_FAMILIES[kind] for kind in chosen.families)
            raise InputError(
                f"{name} is not {wanted}, and {option('format', format)} takes {wanted}; "
                "choose another format."
            )
        if adapted_in(network):
            refuse_overwriting_base(path, store.base_of(network))
        if chosen.is_dense:
            network = decompress(network, inplace=not is_live)
        elif chosen.merge and adapted_in(network):
            network = chosen.merge(copy_model(network) if is_live else network)
        chosen.write(store, network, path)
    return path


def _write_file(format: str, store: PicoGPTStore, model: Any, path: Path) -> None:
    export_model(path, StoredModel(model, model.corpus, store.step, store.optimiser), format)


def _write_onnx(store: Store, model: Any, path: Path) -> None:
    from pympo.exporters.onnx.folder import write_folder

    tokenizer = store.tokenizer
    if isinstance(tokenizer, Path):
        try:
            tokenizer = read_tokenizer(tokenizer)
        except InputError:  # a model that is fed ids needs none
            tokenizer = None
    write_folder(path, model, tokenizer)


def _write_hf_compact(store: Store, model: Any, path: Path) -> None:
    write_hf_compact(path, model, store.tokenizer)


def _write_lora(store: Store, model: Any, path: Path) -> None:
    write_lora(path, model, store.tokenizer)


class Format(NamedTuple):
    write: Callable[[Any, Any, Path], None]
    """It takes the model's store, the model and the path."""
    families: tuple[type[Store], ...]
    """The stores of the models that it takes."""
    is_folder: bool = False
    is_dense: bool = False
    """Whether the model is decompressed before `write` gets it."""
    packages: tuple[str, ...] = ()
    """What it imports from the extra that has the format's name."""
    merge: Callable[[nn.Module], nn.Module] | None = merged
    """What is done to a model with an adapter before `write` gets it."""


_merged_if_dense = partial(merged, dense_only=True)
FORMATS = {
    "onnx": Format(
        _write_onnx,
        (PicoGPTStore, HuggingFaceStore),
        is_folder=True,
        packages=("onnx", "onnx_ir", "onnxruntime", "onnxscript"),
        merge=_merged_if_dense,
    ),
    "hf-compact": Format(_write_hf_compact, (HuggingFaceStore,), True, merge=_merged_if_dense),
    "hf": Format(HuggingFaceStore.write, (HuggingFaceStore,), True, is_dense=True),
    "lora": Format(_write_lora, (HuggingFaceStore,), is_folder=True, merge=None),
    "picogpt": Format(partial(_write_file, "picogpt"), (PicoGPTStore,)),
    "mpo": Format(partial(_write_file, "mpo"), (PicoGPTStore,)),
    "npz": Format(partial(_write_file, "npz"), (PicoGPTStore,)),
}
_FAMILIES = {PicoGPTStore: "a PicoGPT", HuggingFaceStore: "a Hugging Face model"}
