"""Writing a model for other programs."""

import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pympo.data.alphabet import code_points
from pympo.picogpt.files.julia_names import core_name, dense_weights, plain_cores, to_numpy
from pympo.picogpt.files.mpo_file import encode_mpo
from pympo.picogpt.files.native import StoredModel
from pympo.picogpt.files.picogpt1 import encode_picogpt1
from pympo.picogpt.files.store import require_model_file
from pympo.system.atomic import write_atomically

NPZ_VERSION = 1


def encode_npz(stored: StoredModel) -> bytes:
    """Every weight as a dense array, and the cores beside it. Loading it needs no pickle."""
    model = stored.model
    tensors = dense_weights(model)
    for name, cores in plain_cores(model).items():
        tensors |= {core_name(name, site): core for site, core in enumerate(cores)}
    arrays: dict[str, Any] = {
        "version": NPZ_VERSION,
        "alphabet": code_points(model.alphabet.characters),
        **{f"config.{name}": size for name, size in asdict(model.config).items()},
        **{name: to_numpy(tensor) for name, tensor in tensors.items()},
    }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


ENCODERS = {"picogpt": encode_picogpt1, "mpo": encode_mpo, "npz": encode_npz}


def export_model(path: Path, stored: StoredModel, file_format: str) -> None:
    require_model_file(path)
    write_atomically(path, ENCODERS[file_format](stored))
