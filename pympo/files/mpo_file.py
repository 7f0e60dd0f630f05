"""The MPO file, which keeps the cores for PicoMPO.jl.

Integers are little-endian Int64, numbers are little-endian IEEE floats, arrays are column-major,
and nothing is padded.

    Offset   Content
    0        The 7 ASCII bytes PICOMPO, and a zero byte
    8        The version, 2
    16       V, D, H, L, T, F: alphabet size, width, heads, blocks, context, MLP width
    64       n, the alphabet's length in bytes
    72       The alphabet in UTF-8, in the order of the token ids
    72 + n   The bytes in a number, 4 or 8
    80 + n   The weights
    −32      The SHA-256 of all before it. Version 1 ends without it.

The weights come in PicoGPT.jl 0.2's order and shapes:

    Embedding   E (D×V)
    Each block  γ1, β1 (D); Wq (D×D), bq (D), and likewise Wk, bk, Wv, bv, Wo, bo;
                γ2, β2 (D); W1 (F×D), b1 (F); W2 (D×F), b2 (D)
    Readout     γf, βf (D); Wout (V×D), bout (V)

Each starts with its number of sites, S. If S is 0, the dense array follows. Otherwise 4·S integers
give each core's (left bond, out, in, right bond), and the S cores follow, with a fixed gauge
written out. Where the modes multiply to more than the weight's shape, the weight is the top left
corner of the contraction. Only the weights named W… may have cores.
"""

import hashlib
from pathlib import Path

import torch

from pympo.files.binary import Reader, encode_alphabet, encode_config, encode_integers
from pympo.files.julia_names import core_name, dense_weights, plain_cores, to_numpy, weight_table
from pympo.files.native import StoredModel
from pympo.files.records import reading, require_version
from pympo.gpt.model import PicoGPT

MAGIC = b"PICOMPO\0"
FORMAT_VERSION = 2
_CHECKSUM_BYTES = 32


def encode_mpo(stored: StoredModel) -> bytes:
    model = stored.model
    chains = _stored_cores(model)
    tensors = dense_weights(model, without=chains)
    itemsize = 8 if tensors["embedding.weight"].dtype == torch.float64 else 4
    parts = [
        MAGIC,
        encode_integers(FORMAT_VERSION),
        encode_config(model.config),
        encode_alphabet(model.alphabet),
        encode_integers(itemsize),
    ]
    for weight in weight_table(model.config):
        cores = [to_numpy(core) for core in chains.get(weight.name, ())]
        arrays = cores or [weight.to_julia(tensors[weight.name])]
        parts.append(encode_integers(len(cores), *(n for core in cores for n in core.shape)))
        parts += [array.astype(f"<f{itemsize}").tobytes("F") for array in arrays]
    content = b"".join(parts)
    return content + hashlib.sha256(content).digest()


def mpo_tensors(model: PicoGPT) -> dict[str, torch.Tensor]:
    """The `state_dict` of the model that its file gives back."""
    chains = _stored_cores(model)
    tensors = dense_weights(model, without=chains)
    for name, cores in chains.items():
        tensors |= {core_name(name, site): core for site, core in enumerate(cores)}
    return tensors


def _stored_cores(model: PicoGPT) -> dict[str, list[torch.Tensor]]:
    """The format has the embedding dense, and any other weight that is no MPO."""
    return {name: cores for name, cores in plain_cores(model).items() if name != "embedding.weight"}


def read_mpo(path: Path) -> StoredModel:
    content = path.read_bytes()
    with reading(path):
        version = Reader(content, len(MAGIC)).integer()
    require_version(path, version, FORMAT_VERSION)
    with reading(path):
        if version > 1:
            content, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() != checksum:
                raise ValueError("its checksum does not match, so it is truncated or changed")
        return StoredModel(_read_model(Reader(content, len(MAGIC) + 8)))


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
            tensors[core_name(weight.name, k)] = torch.from_numpy(core.copy())
    reader.require_end()
    return PicoGPT.from_state_dict(config, alphabet, tensors)
