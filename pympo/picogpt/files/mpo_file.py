"""The MPO file, which keeps the cores for PicoMPO.jl, and rounded weights at their small size.

Integers are little-endian Int64, numbers are little-endian IEEE floats, arrays are column-major,
and nothing is padded.

    Offset   Content
    0        The 7 ASCII bytes PICOMPO, and a zero byte
    8        The version, 4
    16       V, D, H, L, T, F: alphabet size, width, heads, blocks, context, MLP width
    64       n, the alphabet's length in bytes
    72       The alphabet in UTF-8, in the order of the token ids
    72 + n   The bytes in a number, 4 or 8
    80 + n   The weights
    −32      The SHA-256 of all before it. Version 1 ends without it.

The weights come in PicoGPT.jl 0.2's order and shapes, each as mpo_weights.py describes:

    Embedding   E (D×V)
    Each block  γ1, β1 (D); Wq (D×D), bq (D), and likewise Wk, bk, Wv, bv, Wo, bo;
                γ2, β2 (D); W1 (F×D), b1 (F); W2 (D×F), b2 (D)
    Readout     γf, βf (D); Wout (V×D), bout (V)
"""

import hashlib
from pathlib import Path

import torch

from pympo.nn.formats import Dense, PlainCores, WeightFormat
from pympo.nn.layers import CompactLayer, MPOEmbedding
from pympo.picogpt.files.binary import Reader, encode_alphabet, encode_config, encode_integers
from pympo.picogpt.files.julia_names import dense_weights, weight_table
from pympo.picogpt.files.mpo_weights import WeightReader, WeightWriter
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.model import PicoGPT
from pympo.store.migrations import mpo_file_lacks_checksum
from pympo.store.records import reading, require_version

MAGIC = b"PICOMPO\0"
FORMAT_VERSION = 4
_CHECKSUM_BYTES = 32


@torch.no_grad()
def encode_mpo(stored: StoredModel) -> bytes:
    model = stored.model
    forms = _compact_weights(model)
    tensors = dense_weights(model, without=forms)
    itemsize = 8 if model.final_norm.weight.dtype == torch.float64 else 4
    parts = [
        MAGIC,
        encode_integers(FORMAT_VERSION),
        encode_config(model.config),
        encode_alphabet(model.alphabet),
        encode_integers(itemsize),
    ]
    writer = WeightWriter(f"<f{itemsize}")
    for weight in weight_table(model.config):
        if len(weight.julia_shape) == 1:
            parts += writer.vector(tensors[weight.name])
        else:
            form = forms[weight.name] if weight.name in forms else Dense(tensors[weight.name])
            parts += writer.matrix(form, "embedding" if weight.is_transposed else "layer")
    content = b"".join(parts)
    return content + hashlib.sha256(content).digest()


def _compact_weights(model: PicoGPT) -> dict[str, WeightFormat]:
    """By name. No cores hold the zero row that an `MPOEmbedding` has at its `padding_idx`."""
    return {
        f"{name}.weight": layer.form
        for name, layer in model.named_modules()
        if isinstance(layer, CompactLayer)
        and not (isinstance(layer, MPOEmbedding) and layer.padding_idx is not None)
    }


def read_mpo(path: Path) -> StoredModel:
    content = path.read_bytes()
    with reading(path):
        version = Reader(content, len(MAGIC)).integer()
    require_version(path, version, FORMAT_VERSION)
    with reading(path):
        if not mpo_file_lacks_checksum(version):
            content, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() != checksum:
                raise ValueError("its checksum does not match, so it is truncated or changed")
        return StoredModel(_read_model(Reader(content, len(MAGIC) + 8)))


def _read_model(reader: Reader) -> PicoGPT:
    config = reader.config()
    alphabet = reader.alphabet(config.vocab_size)
    if (itemsize := reader.integer()) not in (4, 8):
        raise ValueError(f"its numbers have {itemsize} bytes, not 4 or 8")
    weights, tensors = WeightReader(reader, f"<f{itemsize}"), {}
    for weight in weight_table(config):
        if len(weight.julia_shape) == 1:
            tensors[weight.name] = weights.vector(*weight.julia_shape)
            continue
        rows, columns = weight.julia_shape[:: -1 if weight.is_transposed else 1]
        form = weights.matrix(rows, columns, weight.is_transposed)
        if isinstance(form, Dense):
            tensors[weight.name] = form.entries.detach()
        else:
            attribute = "cores" if isinstance(form, PlainCores) else "form"
            tensors |= form.state_dict(prefix=f"{weight.name.removesuffix('weight')}{attribute}.")
    reader.require_end()
    return PicoGPT.from_state_dict(config, alphabet, tensors)
