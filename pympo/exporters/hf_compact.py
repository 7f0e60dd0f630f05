"""Writing a folder that transformers opens at the model's small size, where pympo is not installed.

It is pympo's own folder with three additions: a copy of modeling_compact.py, an `auto_map` in the
config that points to it, and the key `hf_compact` in the weights' header, which is this format's
version. So `pympo.load` opens it without running that code.
"""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.hf.architectures import built_in_class
from pympo.hf.folder_files import (
    COMPACT_CODE,
    readable_weights,
    staging,
    write_companions,
)
from pympo.hf.huggingface import (
    COMPACT_VERSION,
    companion_settings,
    quietly,
    read_huggingface,
    with_origin,
    write_config,
    write_weights,
)
from pympo.nn.discovery import Embedding
from pympo.nn.formats import decoding
from pympo.nn.indirect import IndirectLayer
from pympo.nn.layers import CompactLayer
from pympo.store.container import Packed, contents_of, pack, read_packed, with_settings
from pympo.store.names import FOLDER_WEIGHTS
from pympo.store.verification import require_opens

_ADVICE = "pympo compressed this model: open it with an Auto class and trust_remote_code=True"
_MODULE = Path(COMPACT_CODE).stem


def write_hf_compact(folder: Path, model: Any, tokenizer: Any | Path | None = None) -> None:
    """Write the folder, in place of any model that is there. `tokenizer` is as for `save`."""
    with with_origin(model) as (network, origin), staging(folder) as staged, quietly():
        write_companions(staged, origin, tokenizer)
        (staged / COMPACT_CODE).write_bytes(_standalone_code().encode())
        # Without the code, transformers raises and quotes `transformers_weights`.
        write_config(staged, network, auto_map=_auto_map(network), transformers_weights=_ADVICE)
        settings = companion_settings(staged) | {"hf_compact": COMPACT_VERSION}
        write_weights(staged / FOLDER_WEIGHTS, _packed(network, origin, settings))
        require_opens(network, staged, read_huggingface)
        _require_same_layers(network, staged)


def _standalone_code() -> str:
    """modeling_compact.py, with the source of decoding.py in place of its import."""
    source = (Path(__file__).parents[1] / "hf" / COMPACT_CODE).read_text("utf-8")
    before, after = re.split(rf"from {decoding.__name__} import \([^)]*\)\n", source)
    return before + Path(decoding.__file__).read_text("utf-8") + "\n" + after


def _packed(model: Any, origin: Path | None, settings: dict[str, Any]) -> Packed:
    """A model that is as `save(bits=8)` stored it keeps those bytes, and is not rounded again."""
    state = model.state_dict(keep_vars=True)
    if origin and readable_weights(origin) == [file := origin / FOLDER_WEIGHTS]:
        stored, metadata = read_packed(file)
        if any(name.endswith("/codes") for name in stored):
            saved = contents_of(file, dict(stored), metadata).tensors
            if saved.keys() == state.keys() and all(_same(saved[n], state[n]) for n in saved):
                return with_settings((stored, metadata), settings)
    return pack(state, settings)


def _same(saved: Tensor, live: Tensor) -> bool:
    return saved.dtype == live.dtype and torch.equal(saved, live.cpu())


def _auto_map(model: Any) -> dict[str, str]:
    """Each Auto class that gives this model's class. `AutoModel` gives it without its head."""
    import transformers

    found = {}
    for name in (name for name in dir(transformers) if name.startswith("AutoModel")):
        kinds = getattr(transformers, name)._model_mapping.get(type(model.config), ())
        if built_in_class(model) in (kinds if isinstance(kinds, tuple) else [kinds]):
            found[name] = f"{_MODULE}.CompactModel"
    return {"AutoModel": f"{_MODULE}.CompactBaseModel"} | found


@torch.no_grad()
def _require_same_layers(model: Any, staged: Path) -> None:
    """Refuse a layer that the folder's code lacks or computes otherwise, such as a new format."""
    from transformers import AutoConfig

    from pympo.hf import modeling_compact

    remedy = f"export it with {option('format', 'hf')}, which makes every layer dense"
    config = AutoConfig.from_pretrained(staged, trust_remote_code=False)
    try:
        with torch.random.fork_rng(devices=[]):
            copy = modeling_compact.build(config, modeling_compact.read(staged / FOLDER_WEIGHTS))
    except (ValueError, KeyError) as error:
        raise InputError(f"hf-compact has no code for this model ({error}); {remedy}.") from error
    generator = torch.Generator().manual_seed(0)
    for name, layer in model.named_modules():
        if isinstance(layer, CompactLayer):
            (rows, columns), weight = layer.form.shape, next(layer.form.parameters())
            x = torch.randint(rows, (64,), generator=generator)
            if not isinstance(layer, Embedding):
                x = torch.randn(4, columns, generator=generator).to(weight.dtype)
            if isinstance(layer, IndirectLayer):  # both run the same code around their weights
                ours, theirs = layer.weight, copy.get_parameter(f"{name}.weight").detach()
            else:
                ours, theirs = layer.forward(x.to(weight.device)), copy.get_submodule(name)(x)
            ours, theirs = ours.cpu().double(), theirs.double()
            if not (ours - theirs).norm() <= _tolerance(weight.dtype) * ours.norm():
                raise InputError(f"hf-compact's code computes {name} differently; {remedy}.")


def _tolerance(dtype: torch.dtype) -> float:
    """Far above the rounding of two orders of summation, TF32's included."""
    return max(0.01, torch.finfo(dtype).eps ** 0.5)
