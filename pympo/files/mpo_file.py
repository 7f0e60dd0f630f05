"""The MPO file, which keeps the cores for PicoMPO.jl. docs/julia.md specifies it."""

from pathlib import Path

import torch

from pympo.files.binary import Reader, encode_alphabet, encode_config, encode_integers
from pympo.files.julia_names import to_numpy, weight_table
from pympo.files.native import StoredModel
from pympo.files.records import reading, require_version
from pympo.gpt.model import PicoGPT

MAGIC = b"PICOMPO\0"
FORMAT_VERSION = 1


def encode_mpo(stored: StoredModel) -> bytes:
    model, tensors = stored.model, stored.model.state_dict()
    tensors["embedding.weight"] = model.embedding.weight.detach()  # the format has it dense
    itemsize = 8 if model.embedding.weight.dtype == torch.float64 else 4
    parts = [
        MAGIC,
        encode_integers(FORMAT_VERSION),
        encode_config(model.config),
        encode_alphabet(model.alphabet),
        encode_integers(itemsize),
    ]
    for weight in weight_table(model.config):
        if weight.name in tensors:
            arrays = [weight.to_julia(tensors[weight.name])]
            parts.append(encode_integers(0))
        else:
            arrays = [
                to_numpy(core) for core in model.get_submodule(_cores(weight.name)).parameters()
            ]
            parts.append(encode_integers(len(arrays), *(n for core in arrays for n in core.shape)))
        parts += [array.astype(f"<f{itemsize}").tobytes("F") for array in arrays]
    return b"".join(parts)


def read_mpo(path: Path) -> StoredModel:
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        reader = Reader(file)
        with reading(path):
            version = reader.integer()
        require_version(path, version, FORMAT_VERSION)
        with reading(path):
            return StoredModel(_read_model(reader))


def _read_model(reader: Reader) -> PicoGPT:
    config = reader.config()
    alphabet = reader.alphabet(config.vocab_size)
    if (itemsize := reader.integer()) not in (4, 8):
        raise ValueError(f"its numbers have {itemsize} bytes, not 4 or 8")
    dtype, tensors = f"<f{itemsize}", {}
    for weight in weight_table(config):
        shapes = reader.array("<i8", 4, reader.integer()).T.tolist()
        if not shapes:
            tensors[weight.name] = weight.from_julia(reader.array(dtype, *weight.julia_shape))
        for k, shape in enumerate(shapes):
            core = reader.array(dtype, *shape)
            tensors[f"{_cores(weight.name)}.{k}"] = torch.from_numpy(core.copy())
    reader.require_end()
    return PicoGPT.from_state_dict(config, alphabet, tensors)


def _cores(name: str) -> str:
    return name.removesuffix(".weight") + ".cores"
