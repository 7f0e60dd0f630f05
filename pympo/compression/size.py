"""A size in bytes, and what each part of a model takes of it."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from decimal import Decimal
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError, option
from pympo.nn.formats import GaugeFixedFormat, GaugeFixedMPO, NetworkSlice, PlainCores
from pympo.nn.formats.network_slice import Stack
from pympo.nn.weights import Weight
from pympo.picogpt.model import PicoGPT
from pympo.store.joined import is_bfloat16_vector

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_SIZE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(|[kmg]i?)b", re.IGNORECASE)
_SMALLEST_BARE = 1_000  # a smaller number without a unit is surely meant in another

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


class Prices:
    """Upper bounds on the bytes that things take, in a file of weights and in its ONNX export."""

    file = 12_000
    """For a file's settings, or for the part of a graph that does not grow with the model."""
    entry = 400
    """For a tensor's entry in a header, or for its share of a graph's nodes."""
    site = 400
    """For the nodes of a graph that contract a float core. A rounded one's entries cover those."""
    network = 4_000
    """For the nodes that contract a layer's slice of a network."""
    scale = 4
    """For a float of a rounded matrix."""

    @staticmethod
    def of(model: nn.Module, has_size: bool) -> "Prices":
        if isinstance(model, PicoGPT):
            return PicoGPTPrices()
        return Prices() if has_size else HeaderPrices()

    def model(self, model: nn.Module, runner: nn.Module | None = None) -> int:
        """An export also holds the float buffers that a `state_dict` leaves out, such as tables of
        positions, and those of a `runner` around the model, such as an embedder's last stages.
        """
        buffers = set((model if runner is None else runner).buffers())
        stored = filter(torch.is_tensor, model.state_dict(keep_vars=True).values())
        unsaved = (each for each in buffers.difference(stored) if each.is_floating_point())
        # transformers stacks a mixture's experts in one tensor, and a graph has nodes for each.
        mixtures: list[Any] = [each for each in model.modules() if hasattr(each, "has_gate")]
        experts = sum(len(each.down_proj) for each in mixtures)
        return self.file + self.module(model) + self.tensors(*unsaved) + self.entry * experts

    def weights(self, *weights: Weight) -> int:
        """Their part of `model`. A network that several of them share counts once."""
        forms = nn.ModuleList(each.form for each in weights if each.form is not None)
        dense = (each.layers[0].weight for each in weights if each.form is None)
        return self.module(forms) + self.tensors(*dense)

    def module(self, module: nn.Module) -> int:
        tensors = filter(torch.is_tensor, module.state_dict(keep_vars=True).values())
        return sum(map(self._structure, module.modules())) + self.tensors(*tensors)

    def tensors(self, *tensors: Tensor) -> int:
        return sum(self.entry + self._numbers(tensor) for tensor in set(tensors))

    def _numbers(self, tensor: Tensor) -> int:
        return tensor.nbytes

    def _structure(self, form: nn.Module) -> int:
        if isinstance(form, NetworkSlice):  # a header names its network's tensors once more
            return self.network + self.entry // 2 * 4 * len(form.stack.nodes)
        return self.site * form.layout.sites if isinstance(form, PlainCores | GaugeFixedMPO) else 0


class HeaderPrices(Prices):
    """For the file of weights alone. Without a size, there is no export to keep within it."""

    entry, site = 130, 0


class PicoGPTPrices(Prices):
    """The same for a rounded PicoGPT's model file and its MPO file.

    Neither spends much on a tensor's entry, and both hold a vector in bfloat16 if that is exact.
    The ONNX export is left out, since its graph alone would take much of a small size.
    """

    file, entry, scale = 1_500, 10, 2

    def model(self, model: Any, runner: nn.Module | None = None) -> int:
        corpus = model.corpus and asdict(model.corpus.without_paths())
        settings = json.dumps(json.dumps([model.alphabet.characters, corpus]))  # as in a header
        return super().model(model, runner) + len(settings)

    def _numbers(self, tensor: Tensor) -> int:
        if is_bfloat16_vector(tensor):
            return 2 * len(tensor)
        return tensor.numel() * max(tensor.itemsize, 4 * tensor.is_floating_point())

    def _structure(self, form: nn.Module) -> int:
        """The MPO file has the shapes of float tensors, and writes a fixed gauge out."""
        if isinstance(form, NetworkSlice):
            return 48  # for the name of its stack
        if isinstance(form, Stack):
            return 64 + sum(16 + 8 * len(shape) for shape in form.wiring.shapes)
        if not isinstance(form, PlainCores | GaugeFixedFormat):
            return 0
        gauge = form.layout.parameters(form.bonds) - form.parameter_count
        return 32 * form.layout.sites + gauge * max(4, next(form.parameters()).itemsize)
