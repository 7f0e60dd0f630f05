"""The MPO file, which keeps the cores for PicoMPO.jl.

Integers are little-endian Int64, numbers are little-endian IEEE floats, arrays are column-major,
and nothing is padded.

    Offset   Content
    0        The 7 ASCII bytes PICOMPO, and a zero byte
    8        The version, 3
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

Each starts with an integer S, which says how it is held:

    S = 0   The dense array follows.
    S > 0   An MPO of S sites. 4·S integers give each core's (left bond, out, in, right bond), and
            the S cores follow, with a fixed gauge written out. Where the modes multiply to more
            than the weight's shape, the weight is the top left corner of the contraction.
    S < 0   −S bands, which share out the columns of E or the rows of another matrix. Each band is
            its number of columns or rows, their numbers from 1, and then their matrix, dense or
            as an MPO, which starts with an S of its own.

Vectors are dense. Versions 1 and 2 have no bands, and a dense embedding.
"""

import hashlib
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pympo import limits
from pympo.nn.formats import MPO, Bands, Dense, MPOFormat, WeightFormat
from pympo.nn.layers import CompactLayer
from pympo.picogpt.files.binary import Reader, encode_alphabet, encode_config, encode_integers
from pympo.picogpt.files.julia_names import Weight, dense_weights, to_numpy, weight_table
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.model import PicoGPT
from pympo.store.migrations import mpo_file_lacks_checksum
from pympo.store.records import reading, require_version

MAGIC = b"PICOMPO\0"
FORMAT_VERSION = 3
_CHECKSUM_BYTES = 32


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
    for weight in weight_table(model.config):
        held = forms[weight.name] if weight.name in forms else tensors[weight.name]
        parts += _encode_weight(weight, held, f"<f{itemsize}")
    content = b"".join(parts)
    return content + hashlib.sha256(content).digest()


def _encode_weight(weight: Weight, held: WeightFormat | Tensor, dtype: str) -> Iterator[bytes]:
    if isinstance(held, Bands):
        yield encode_integers(-len(held.bands))
        for ids, band in zip(held.band_rows(), held.bands, strict=True):
            yield encode_integers(len(ids), *(ids + 1).tolist())
            yield from _encode_weight(weight, band, dtype)
    elif isinstance(held, MPO):
        cores = [_oriented(weight, to_numpy(core)) for core in held.cores()]
        yield encode_integers(len(cores), *(size for core in cores for size in core.shape))
        yield from (core.astype(dtype).tobytes("F") for core in cores)
    else:
        dense = held.matrix() if isinstance(held, WeightFormat) else held
        yield encode_integers(0) + weight.to_julia(dense).astype(dtype).tobytes("F")


def _oriented(weight: Weight, core: np.ndarray) -> np.ndarray:
    """A core for the other language. Transposing an MPO swaps the modes of each core."""
    return core.swapaxes(1, 2) if weight.is_transposed else core


def mpo_tensors(model: PicoGPT) -> dict[str, Tensor]:
    """The `state_dict` of the model that its file gives back."""
    forms = _compact_weights(model)
    tensors = dense_weights(model, without=forms)
    for name, form in forms.items():
        tensors |= _named_tensors(name, form)
    return tensors


def _named_tensors(weight_name: str, form: WeightFormat) -> dict[str, Tensor]:
    attribute = "cores" if isinstance(form, MPO) else "form"
    return form.state_dict(prefix=f"{weight_name.removesuffix('weight')}{attribute}.")


def _compact_weights(model: PicoGPT) -> dict[str, WeightFormat]:
    """The weights that the file does not hold dense, as plain MPOs or bands, by name."""
    found: dict[str, WeightFormat] = {}
    for name, layer in model.named_modules():
        if not isinstance(layer, CompactLayer):
            continue
        form, is_table = layer.form, name == "embedding"
        if isinstance(form, Bands):
            form = _bands(form.band_rows(), [_plain(band, is_table=True) for band in form.bands])
        elif isinstance(form, MPOFormat) and getattr(layer, "padding_idx", None) is None:
            form = _plain(form, is_table)  # no cores hold the zero row of a `padding_idx`
        else:
            continue
        if any(isinstance(part, MPO) for part in form.modules()):
            found[f"{name}.weight"] = form
    return found


def _plain(form: WeightFormat, is_table: bool) -> WeightFormat:
    """As plain cores or dense. A table is dense if writing out its gauge would make it larger."""
    if isinstance(form, MPOFormat):
        cores = [core.detach() for core in form.cores()]
        smaller = sum(core.numel() for core in cores) < prod(form.shape)
        if smaller or isinstance(form, MPO) or not is_table:
            return MPO(cores, form.shape)
    return Dense(form.matrix())


def _bands(rows: Sequence[Tensor], forms: Sequence[WeightFormat]) -> Bands:
    """A padded MPO becomes dense, since a band's tensors would not say how much is padding."""

    def is_padded(form: WeightFormat) -> bool:
        return isinstance(form, MPO) and MPO(form.cores()).shape != form.shape

    return Bands(rows, [Dense(form.matrix()) if is_padded(form) else form for form in forms])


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
    dtype, tensors = f"<f{itemsize}", {}
    for weight in weight_table(config):
        if (sites := reader.integer()) == 0:
            tensors[weight.name] = weight.from_julia(reader.array(dtype, *weight.julia_shape))
            continue
        if len(weight.julia_shape) != 2:
            raise ValueError(f"the vector {weight.julia_names['0.2']} is not dense")
        rows, width = weight.julia_shape[:: -1 if weight.is_transposed else 1]
        if sites > 0:
            form = _read_matrix(reader, weight, sites, (rows, width), dtype)
        else:
            form = _read_bands(reader, weight, -sites, width, dtype)
        tensors |= _named_tensors(weight.name, form)
    reader.require_end()
    return PicoGPT.from_state_dict(config, alphabet, tensors)


def _read_matrix(
    reader: Reader, weight: Weight, sites: int, shape: tuple[int, int], dtype: str
) -> WeightFormat:
    """An MPO, or a dense matrix if there are no sites. `shape` is the one that it has in Python."""
    if sites == 0:
        stored_shape = shape[::-1] if weight.is_transposed else shape
        return Dense(weight.from_julia(reader.array(dtype, *stored_shape)))
    shapes = reader.array("<i8", 4, sites).T.tolist()
    cores = [_oriented(weight, reader.array(dtype, *each)) for each in shapes]
    size = prod(out * into for _, out, into, _ in shapes)
    what = f"The padded size of {weight.name.removesuffix('.weight')}"
    limits.require_at_most(limits.DENSE_PARAMETERS, size, what, "use smaller modes")
    return MPO([torch.from_numpy(core.copy()) for core in cores], shape)


def _read_bands(reader: Reader, weight: Weight, count: int, width: int, dtype: str) -> Bands:
    rows, forms = [], []
    for _ in range(count):
        rows.append(torch.tensor(reader.integers(reader.integer()), dtype=torch.int64) - 1)
        forms.append(_read_matrix(reader, weight, reader.integer(), (len(rows[-1]), width), dtype))
    return _bands(rows, forms)
