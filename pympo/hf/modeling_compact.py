"""Opens a transformers model that pympo compressed, with only torch and transformers installed.

    model = AutoModel.from_pretrained(folder, trust_remote_code=True)

The result is transformers' own class, in which each compressed layer holds its weight W (out, in)
in one of the formats below. The weights stay packed. Rounded ones go through torch's integer
products, or are decoded a block of rows at a time. pympo copies this file into the folder, with the
source of its decoding functions in place of their import, and never runs the copy.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import accumulate
from math import ceil, prod
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
import transformers
from safetensors import safe_open
from torch import Tensor, nn
from transformers.integrations import hub_kernels
from transformers.utils import cached_file

from pympo.nn.formats.decoding import (
    add_update,
    band_places,
    banded_rows,
    codebook_rows,
    factored_rows,
    from_eight_bits,
    gauge_fixed_cores,
    join_tiles,
    low_rank_rows,
    mpo_rows,
    numbered,
    quantised_product,
    quantised_rows,
    suits_kernels,
    under,
)

Tensors = dict[str, Any]
BLOCK = 2**20
"""How many entries of a weight are decoded at once."""


class Format(nn.Module):
    """A matrix W of `shape`, which the tensors in `stored` describe."""

    shape: tuple[int, int]

    def __init__(self, tensors: Tensors) -> None:
        super().__init__()
        self.stored: Any = nn.Module()
        for name, tensor in tensors.items():
            if "." not in name:  # or it belongs to a part
                is_float = tensor.is_floating_point()
                add = self.stored.register_parameter if is_float else self.stored.register_buffer
                add(name, tensor)

    def rows(self, ids: Tensor) -> Tensor:
        """W[ids], from (n,) to (n, in)."""
        return self.matrix()[ids]

    def matrix(self) -> Tensor:
        return self.rows(self.ids())

    def multiply(self, x: Tensor) -> Tensor:
        """x Wᵀ, from (n, in) to (n, out)."""
        blocks = self.ids().split(ceil(BLOCK / self.shape[1]))
        return torch.cat([F.linear(x, self.rows(ids)) for ids in blocks], 1)

    def ids(self) -> Tensor:
        return torch.arange(self.shape[0], device=next(self.parameters()).device)


class Dense(Format):
    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        self.shape = tensors["entries"].shape

    def matrix(self) -> Tensor:
        return self.stored.entries

    def multiply(self, x: Tensor) -> Tensor:
        return F.linear(x, self.stored.entries)


class Quantised(Format):
    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        columns, self.bits = tensors["grid"].tolist()
        self.shape = len(tensors["codes"]), columns

    def rows(self, ids: Tensor) -> Tensor:
        own = self.stored
        return quantised_rows(own.codes, own.steps, own.scales, self.shape[1], self.bits, ids)

    def multiply(self, x: Tensor) -> Tensor:
        own = self.stored
        if suits_kernels(x, own.codes):
            return quantised_product(x, own.codes, own.steps, own.scales, self.bits)
        return super().multiply(x)


class Codebook(Format):
    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        groups, _, width = tensors["centroids"].shape
        self.shape = len(tensors["codes"]), groups * width

    def rows(self, ids: Tensor) -> Tensor:
        own = self.stored
        return codebook_rows(own.codes, own.centroids, own.steps, own.scales, ids)


class Factored(Format):
    """W = [L₁ … L_k] R + 1 offsetᵀ, where each factor has a format and the offset may be empty."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        lefts = [restore(left) for left in numbered("lefts.", tensors)]
        self.lefts: Any = nn.ModuleList(lefts)
        self.right = restore(under("right.", tensors))
        self.shape = lefts[0].shape[0], self.right.shape[1]

    def rows(self, ids: Tensor) -> Tensor:
        lefts = [left.rows(ids) for left in self.lefts]
        return factored_rows(lefts, self.right.matrix(), self.stored.offset)

    def multiply(self, x: Tensor) -> Tensor:
        parts = self.right.multiply(x).split([left.shape[1] for left in self.lefts], 1)
        y: Any = sum(left.multiply(part) for left, part in zip(self.lefts, parts, strict=True))
        return y + x @ self.stored.offset[:, None] if len(self.stored.offset) else y


class LowRank(Format):
    """W or Wᵀ is P [I; C] B: a `basis` B of its own rows, and `coefficients` C for the others."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        self.transposed = "in_order" in tensors
        shorter, longer = sum(tensors["coefficients"].shape), tensors["basis"].shape[1]
        self.shape = (longer, shorter) if self.transposed else (shorter, longer)

    def rows(self, ids: Tensor) -> Tensor:
        own = self.stored
        order = own.in_order if self.transposed else own.out_order
        return low_rank_rows(own.basis, own.coefficients, order, self.transposed, ids)

    def multiply(self, x: Tensor) -> Tensor:
        B, C = self.stored.basis, self.stored.coefficients
        if self.transposed:
            pivots, others = x[:, self.stored.in_order].tensor_split([len(B)], 1)
            return torch.addmm(pivots, others, C) @ B
        pivots = x @ B.T
        return torch.cat([pivots, pivots @ C.T], 1)[:, self.stored.out_order]


class Bands(Format):
    """Formats stacked on each other. Row i of W is row index[i] of the stack, or else row i."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        bands = [restore(band) for band in numbered("bands.", tensors)]
        self.bands: Any = nn.ModuleList(bands)
        self.starts = [0, *accumulate(band.shape[0] for band in bands)]
        self.shape = self.starts.pop(), bands[0].shape[1]
        self.index: Tensor
        self.register_buffer("index", band_places(tensors["places"], self.shape[0]), False)

    def rows(self, ids: Tensor) -> Tensor:
        places = self.index[ids].long() if len(self.index) else ids
        return banded_rows([band.rows for band in self.bands], self.starts, places)

    def multiply(self, x: Tensor) -> Tensor:
        y = torch.cat([band.multiply(x) for band in self.bands], 1)
        return y[:, self.index] if len(self.index) else y


class MPO(Format):
    """W[(i₁ … i_L), (j₁ … j_L)] = A₁[:, i₁, j₁, :] ⋯ A_L[:, i_L, j_L, :], cut to `shape`."""

    def __init__(self, tensors: Tensors, shape: tuple[int, int]) -> None:
        super().__init__(tensors)
        self.shape, self.sites = shape, len(tensors)

    def cores(self) -> list[Tensor]:
        return [getattr(self.stored, str(site)) for site in range(self.sites)]

    def rows(self, ids: Tensor) -> Tensor:
        return mpo_rows(self.cores(), ids, self.shape)

    def matrix(self) -> Tensor:
        W, *others = self.cores()
        for core in others:
            W = torch.einsum("aijb,bklc->aikjlc", W, core).flatten(3, 4).flatten(1, 2)
        return W[0, : self.shape[0], : self.shape[1], 0]

    def multiply(self, x: Tensor) -> Tensor:
        """Through the cores from the last to the first, unless forming W takes less arithmetic."""
        cores = self.cores()
        outs, ins = ([core.shape[axis] for core in cores] for axis in (1, 2))
        sweep = sum(c.numel() * prod(ins[:k] + outs[k + 1 :]) for k, c in enumerate(cores))
        if len(x) * sweep > (len(x) + len(cores[-1])) * prod(self.shape):
            return F.linear(x, self.matrix())
        y = F.pad(x, (0, prod(ins) - x.shape[1])).reshape(-1, 1, 1)
        for core in reversed(cores):
            y = y.unflatten(0, (-1, core.shape[2]))  # (inputs left, in mode, bond, outputs so far)
            y = torch.einsum("aijb,njbk->naik", core, y).flatten(2)
        return y[:, 0, : self.shape[0]]


class GaugeFixedMPO(MPO):
    """Each core but the last, as a matrix, is the identity in its `pivots` and C in other rows."""

    def __init__(self, tensors: Tensors) -> None:
        (rows, *outs), (columns, *ins) = tensors["sizes"].tolist()
        super().__init__(tensors, (rows, columns))
        self.modes = list(zip(outs, ins, strict=True))[:-1]
        sites = range(len(self.modes))
        self.coefficients = nn.ParameterList(tensors[f"coefficients.{site}"] for site in sites)

    def cores(self) -> list[Tensor]:
        own = self.stored
        return [*gauge_fixed_cores(own.pivots, list(self.coefficients), self.modes), own.last]


class RoundedMPO(MPO):
    """Each core is held as a matrix, in a format of its own. `shapes` is W's, and then theirs."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors, tuple(tensors["shapes"][:2].tolist()))
        self.shapes = tensors["shapes"][2:].view(-1, 4).tolist()
        self.parts: Any = nn.ModuleList(map(restore, numbered("parts.", tensors)))

    def cores(self) -> list[Tensor]:
        return [part.matrix().reshape(s) for part, s in zip(self.parts, self.shapes, strict=True)]


class NetworkSlice(Format):
    """W = scale · (tiles side by side), which one tensor network gives for many layers."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        wiring = json.loads(bytes(tensors["stack.description"].tolist()))
        network, self.tile = wiring["network"], wiring["shape"][2:]
        self.indices = [node.split() for node in network["nodes"].values()]
        self.sides = network["rows"].split(), network["columns"].split()
        self.nodes: Any = nn.ModuleList(map(restore, numbered("stack.nodes.", tensors)))
        if not self.nodes:  # they are not rounded
            names = (f"stack.nodes.{k}" for k in range(len(self.indices)))
            self.nodes = nn.ParameterList(tensors[name] for name in names)
        self.block, self.role, rows, columns = tensors["place"].tolist()
        self.shape, self.sizes = (rows, columns), wiring["sizes"]

    def matrix(self) -> Tensor:
        down, across = (ceil(size / tile) for size, tile in zip(self.shape, self.tile, strict=True))
        own = {"block": (self.block, 1), "role": (self.role, down * across)}
        labels = {index: number for number, index in enumerate(self.sizes)}
        operands = [self.stored.scale.expand(down * across), [labels["role"]]]
        for node, indices in zip(self.nodes, self.indices, strict=True):
            if isinstance(node, Format):
                node = node.matrix().reshape([self.sizes[index] for index in indices])
            for index in own.keys() & set(indices):
                node = node.narrow(indices.index(index), *own[index])
            operands += [node, [labels[index] for index in indices]]
        output = [labels[index] for index in ("role", *self.sides[0], *self.sides[1])]
        height = prod(self.sizes[index] for index in self.sides[0])
        tiles = torch.einsum(*operands, output).reshape(down * across, height, -1)
        return join_tiles(tiles[:, : self.tile[0], : self.tile[1]], self.shape)

    def multiply(self, x: Tensor) -> Tensor:
        return F.linear(x, self.matrix())


class Adapted(Format):
    """W = W₀ + s ΔW: a `base` and an adapter's `update`, which may have a wider dtype."""

    def __init__(self, tensors: Tensors) -> None:
        super().__init__(tensors)
        self.shape = tuple(tensors["sides"].tolist())
        parts = under("base.", tensors), under("update.", tensors)
        self.base, self.update = (MPO(t, self.shape) if "0" in t else restore(t) for t in parts)

    def rows(self, ids: Tensor) -> Tensor:
        return add_update(self.base.rows(ids), self.update.rows(ids), self.stored.update_scale)

    def multiply(self, x: Tensor) -> Tensor:
        scale = self.stored.update_scale
        return add_update(self.base.multiply(x), self.update.multiply(x.to(scale.dtype)), scale)


FORMATS = {  # by a tensor that only this format has
    "entries": Dense,
    "grid": Quantised,
    "centroids": Codebook,
    "offset": Factored,
    "basis": LowRank,
    "places": Bands,
    "sizes": GaugeFixedMPO,
    "shapes": RoundedMPO,
    "place": NetworkSlice,
    "update_scale": Adapted,
}


def restore(tensors: Tensors) -> Format:
    for name, kind in FORMATS.items():
        if name in tensors:
            return kind(tensors)
    raise ValueError(f"no format is made of {', '.join(tensors)}")


class Linear(nn.Module):
    def __init__(self, form: Format, bias: Tensor | None) -> None:
        super().__init__()
        self.form, self.bias = form, bias
        self.out_features, self.in_features = form.shape

    @property
    def weight(self) -> Tensor:
        """For the few architectures that read it. It is decoded each time."""
        return self.form.matrix()

    def forward(self, x: Tensor) -> Tensor:
        y = self.form.multiply(x.reshape(-1, self.in_features)).reshape(*x.shape[:-1], -1)
        return y.contiguous() if self.bias is None else y + self.bias


class Embedding(nn.Module):
    def __init__(self, form: Format, padding_idx: int | None, scale: Tensor | float | None) -> None:
        super().__init__()
        self.form, self.padding_idx, self.embed_scale = form, padding_idx, scale
        self.num_embeddings, self.embedding_dim = form.shape

    @property
    def weight(self) -> Tensor:
        return self._rows(self.form.ids())

    def forward(self, ids: Tensor) -> Tensor:
        """Gemma and BART scale their rows. A scale that is a tensor takes the rows' dtype first."""
        rows, scale = self._rows(ids), self.embed_scale
        if scale is None:
            return rows
        return rows * (scale.to(rows.dtype) if isinstance(scale, Tensor) else scale)

    def _rows(self, ids: Tensor) -> Tensor:
        if ((ids < 0) | (ids >= self.num_embeddings)).any():
            raise IndexError(f"an id is outside the table's {self.num_embeddings} rows")
        rows = self.form.rows(ids.flatten()).reshape(*ids.shape, self.embedding_dim)
        if type(self.form) in (MPO, RoundedMPO) and self.padding_idx is not None:  # a zero row
            return rows.masked_fill((ids == self.padding_idx)[..., None], 0)
        return rows


def replace_layers(model: Any, tensors: Tensors) -> None:
    """Put a compact layer wherever the tensors under a dense layer's name are a format's."""
    forms: dict[frozenset[int], Format] = {}  # tied layers have the same tensors, and share one
    for name, layer in list(model.named_modules(remove_duplicate=False)):
        cores, stored = under(f"{name}.cores.", tensors), under(f"{name}.form.", tensors)
        is_conv1d = hasattr(layer, "nf")  # GPT-2's layer, whose weight is (in, out)
        if not ((cores or stored) and hasattr(layer, "weight")):
            continue
        shape = layer.weight.flatten(1).shape[:: -1 if is_conv1d else 1]
        form = MPO(cores, shape) if cores else restore(stored)
        form = forms.setdefault(frozenset(map(id, (cores | stored).values())), form)
        if hasattr(layer, "kernel_size") or type(layer).__name__.endswith("PositionalEmbedding"):
            # A convolution or a table of positions is small, and keeps its own code.
            layer.weight = nn.Parameter(form.matrix().detach().reshape(layer.weight.shape))
        elif isinstance(layer, nn.Embedding):
            scale = getattr(layer, "embed_scale", None)
            model.set_submodule(name, Embedding(form, layer.padding_idx, scale))
        else:
            model.set_submodule(name, Linear(form, tensors.get(f"{name}.bias")))


def build(config: Any, tensors: Tensors) -> Any:
    """The model that the config names, around these tensors. No dense weight is allocated."""
    with parameters_on_meta(), without_hub_kernels():
        model = getattr(transformers, config.architectures[0])._from_config(config)
    if under("pooler.", model.state_dict()) and not under("pooler.", tensors):
        model.pooler = None  # which the config does not record
    replace_layers(model, tensors)
    buffers = dict(model.named_buffers(remove_duplicate=False))
    state = {name: t.data if name in buffers else t for name, t in tensors.items()}
    model.load_state_dict(state, strict=False, assign=True)
    if lost := [name for name, parameter in model.named_parameters() if parameter.is_meta]:
        raise ValueError(f"the weights lack {lost[0]}")
    for module in model.modules():
        if isinstance(module, transformers.PreTrainedModel):
            module.tie_weights, module.save_pretrained = already_tied, cannot_save
    return model.eval()


def read(path: Any, dtype: torch.dtype | None = None) -> Tensors:
    """The file's tensors, floats as parameters. The names of a shared one give the same object."""
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["pympo"])
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    for name, own in header["quantised"].items():
        codes, groups, channels = (tensors.pop(f"{name}/{part}") for part in EIGHT_BIT_PARTS)
        tensors[name] = from_eight_bits(codes, groups, channels, DTYPES[own])
    for name, tensor in tensors.items():
        if tensor.is_floating_point():
            tensors[name] = nn.Parameter(tensor.to(dtype or tensor.dtype))
    return tensors | {name: tensors[first] for name, first in header["aliases"].items()}


DTYPES = {"F16": torch.float16, "BF16": torch.bfloat16, "F32": torch.float32, "F64": torch.float64}
EIGHT_BIT_PARTS = "codes", "groups", "channels"


class CompactModel:
    """What the Auto classes call. It gives the class that the model was saved as."""

    @classmethod
    def from_pretrained(cls, name: Any, *, config: Any, **options: Any) -> Any:
        adapter = (options.get("adapter_kwargs") or {}).get("_adapter_model_path")
        unsupported = ("quantization_config", "state_dict", "variant", "output_loading_info")
        if given := next(filter(options.get, unsupported), adapter and "adapter"):
            raise ValueError(f"A compact model takes no {given}; open it with pympo.load.")
        hub = ("cache_dir", "force_download", "local_files_only", "revision", "subfolder", "token")
        where = {key: options[key] for key in hub if options.get(key) is not None}
        dtype = options.get("dtype") or options.get("torch_dtype") or "auto"
        dtype = config.dtype if dtype == "auto" else dtype
        dtype = getattr(torch, dtype) if isinstance(dtype, str) else dtype
        saved = config.get_config_dict(name, **where)[0]["dtype"]  # `config` may hold the new one
        cast = None if dtype == getattr(torch, saved) else dtype  # some layers keep a wider one
        config = deepcopy(config)
        config.dtype, config.name_or_path = dtype, str(name)
        # Only the caller may choose these, since they can name code on the hub.
        config._attn_implementation = options.get("attn_implementation")
        config._experts_implementation = options.get("experts_implementation")
        model = build(config, read(cached_file(name, "pympo.safetensors", **where), cast))
        if model.can_generate():
            model.generation_config = transformers.GenerationConfig.from_pretrained(name, **where)
        return model.to(one_device(options.get("device_map")))

    @classmethod
    def register_for_auto_class(cls, auto_class: Any) -> None:
        """transformers calls this."""


class CompactBaseModel(CompactModel):
    """The model without its head."""

    @classmethod
    def from_pretrained(cls, name: Any, **options: Any) -> Any:
        return super().from_pretrained(name, **options).base_model


def one_device(device_map: Any) -> Any:
    if device_map in ("auto", "balanced", "balanced_low_0", "sequential"):
        return "cuda" if torch.cuda.is_available() else "cpu"
    devices = set(device_map.values()) if isinstance(device_map, dict) else {device_map}
    if len(devices) > 1 or "disk" in devices:
        raise ValueError("A compact model runs on one device; name one in device_map.")
    return devices.pop()


def already_tied(*_: Any, **__: Any) -> None:
    """Tied layers share their tensors from the start."""


def cannot_save(*_: Any, **__: Any) -> NoReturn:
    raise ValueError("A compact model cannot be saved; copy its folder, or use pympo.load.")


@contextmanager
def parameters_on_meta() -> Iterator[None]:
    """Buffers stay real, because the file lacks those that a model computes."""

    def moved(module: nn.Module, name: str, parameter: Tensor) -> Any:
        requires_grad = parameter.requires_grad
        return parameter if parameter.is_meta else nn.Parameter(parameter.to("meta"), requires_grad)

    with nn.modules.module.register_module_parameter_registration_hook(moved):
        yield


@contextmanager
def without_hub_kernels() -> Iterator[None]:
    """On a machine with CUDA, the layers of RWKV and a few others fetch code as they are built.

    transformers has no switch for that. Without their kernels, they use torch's operators.
    """

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise FileNotFoundError("kernels from the hub are switched off")

    fetch, hub_kernels.get_kernel = hub_kernels.get_kernel, refuse
    try:
        yield
    finally:
        hub_kernels.get_kernel = fetch
