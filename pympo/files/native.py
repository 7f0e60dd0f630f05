"""pympo's own model file: safetensors, with a JSON header under the metadata key "pympo"."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

from pympo.errors import InputError
from pympo.files.records import from_json, reading, require_version
from pympo.gpt.config import GPTConfig
from pympo.gpt.model import PicoGPT
from pympo.text.corpus import CorpusRecord

FORMAT_VERSION = 1
_OPTIMISER = "optimiser/"


@dataclass(frozen=True)
class StoredModel:
    """A model, and what its file says of its training."""

    model: PicoGPT
    corpus: CorpusRecord | None = None
    step: int = 0
    optimiser: dict[str, Tensor] = field(default_factory=dict)
    """A checkpoint's `Optimiser.state()`."""


@dataclass(frozen=True)
class _Header:
    version: int
    config: GPTConfig
    alphabet: str
    corpus: CorpusRecord | None
    step: int


def encode_native(stored: StoredModel) -> bytes:
    model = stored.model
    header = _Header(
        FORMAT_VERSION, model.config, model.alphabet.characters, stored.corpus, stored.step
    )
    tensors = model.state_dict() | {_OPTIMISER + key: t for key, t in stored.optimiser.items()}
    return safetensors.torch.save(
        {name: tensor.to("cpu", copy=True).contiguous() for name, tensor in tensors.items()},
        metadata={"pympo": json.dumps(asdict(header))},
    )


def read_native(path: Path) -> StoredModel:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = _read_header(path, file.metadata() or {})
            # Copies, for the tensors are otherwise views of a file that may be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path} is truncated or is not a model file; "
            "name a run folder or a whole file that pympo or PicoGPT.jl wrote."
        ) from error
    weights = {name: t for name, t in tensors.items() if not name.startswith(_OPTIMISER)}
    optimiser = {n.removeprefix(_OPTIMISER): t for n, t in tensors.items() if n not in weights}
    with reading(path):
        if len({tensor.dtype for tensor in weights.values()}) > 1:
            raise ValueError("its weights have several dtypes")
        model = PicoGPT.from_state_dict(header.config, header.alphabet, weights)
    return StoredModel(model, header.corpus, header.step, optimiser)


def _read_header(path: Path, metadata: dict[str, str]) -> _Header:
    if "pympo" not in metadata:
        raise InputError(f"{path} is another program's safetensors file; name a pympo model.")
    with reading(path):
        fields = json.loads(metadata["pympo"])
        version = fields["version"]
    require_version(path, version, FORMAT_VERSION)
    with reading(path):
        return from_json(_Header, fields)
