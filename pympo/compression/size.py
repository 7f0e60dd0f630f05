"""A size in bytes, which bounds both the weights' file and its ONNX export."""

import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.nn.formats import WeightFormat
from pympo.nn.weights import Weight

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_SIZE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(|[kmg]i?)b", re.IGNORECASE)
_SMALLEST_BARE = 1_000  # a smaller number without a unit is surely meant in another

FILE_BYTES = 12_000
"""For a file's settings, or for the part of a graph that does not grow with the model."""
TENSOR_BYTES = 400
"""For a tensor's entry in a header, or for its share of a graph's nodes."""
MATRIX_BYTES = 4 * TENSOR_BYTES
"""The same for the four tensors of a rounded matrix or of a codebook."""
_CONTRACTION_BYTES = 4_000  # for the nodes of a graph that contract cores
_SETTINGS_BYTES, _ENTRY_BYTES = 2_000, 80  # in a file's header, for itself and beside each name


def parse_size(size: str | int) -> int:
    """The bytes in "30MB", "1.5 GB", "64MiB" or a whole number. A megabyte is 10⁶ bytes."""
    if match := _SIZE.fullmatch(text := str(size).strip()):
        count = int(Decimal(match[1]) * _UNITS[match[2].lower()])
    else:
        is_whole = isinstance(size, Integral) or text.isdecimal()
        count = int(size) if is_whole and int(size) >= _SMALLEST_BARE else 0
    if count < 1:
        raise InputError(
            f"{option('size')} is a number with a unit, such as 30MB, 1.5GB or 64MiB, not {size!r}."
        )
    return count


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:,.0f} kB"


def as_argument(count: int) -> str:
    """A whole number of kilobytes, as `parse_size` reads it."""
    return f"{count / 1e6:g}MB" if count >= 1e6 else f"{count // 1_000}kB"


def file_bytes(state: Mapping[str, Tensor]) -> int:
    """A little more than a safetensors file of these tensors takes. A shared one counts once."""
    tensors = {id(each): each.nbytes for each in state.values() if isinstance(each, Tensor)}
    return _SETTINGS_BYTES + sum(len(name) + _ENTRY_BYTES for name in state) + sum(tensors.values())


def model_bytes(model: nn.Module, runner: nn.Module | None = None) -> int:
    """An upper bound on the size of its files.

    An export also holds the float buffers that a `state_dict` leaves out, such as tables of
    positions, and those of a `runner` around the model, such as an embedder's last stages.
    """
    buffers = set((model if runner is None else runner).buffers())
    stored = (each for each in model.state_dict(keep_vars=True).values() if torch.is_tensor(each))
    unsaved = (each for each in buffers.difference(stored) if each.is_floating_point())
    return FILE_BYTES + format_bytes(model) + _bytes(*unsaved)


def weight_bytes(weight: Weight) -> int:
    """Its part of `model_bytes`."""
    return _bytes(weight.layers[0].weight) if weight.form is None else format_bytes(weight.form)


def format_bytes(form: nn.Module) -> int:
    chains = sum(isinstance(each, WeightFormat) and each.kind == "mpo" for each in form.modules())
    return _CONTRACTION_BYTES * chains + _bytes(*form.state_dict(keep_vars=True).values())


def _bytes(*tensors: Tensor) -> int:
    distinct = {id(each): each for each in tensors if isinstance(each, Tensor)}
    return sum(TENSOR_BYTES + tensor.nbytes for tensor in distinct.values())
