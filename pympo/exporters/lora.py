"""Writing an adapter of low rank as a LoRA folder, which PEFT loads without pympo."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from pympo.errors import InputError, option
from pympo.hf import text_models
from pympo.hf.architectures import built_in_class
from pympo.hf.folder_files import ADAPTER_CONFIG, all_weights, staging, write_companions
from pympo.hf.huggingface import huggingface_base, read_huggingface
from pympo.hf.sentence_transformers import live_transformer
from pympo.nn.formats import Adapted, Dense, NetworkSlice, PlainCores
from pympo.nn.weights import find_weights, was_transposed
from pympo.store.adapter import match_base_tensors
from pympo.tensor.layout import low_rank_layout

_WEIGHTS = "adapter_model.safetensors"
_PREFIX = "base_model.model."  # of the model's own names, inside PEFT's wrappers


@torch.no_grad()
def write_lora(folder: Path, model: Any, tokenizer: Any | Path | None = None) -> None:
    """Each layer gets B A = s ΔW exactly, with `lora_alpha` equal to its rank.

    `tokenizer`, or the folder that has one, is written unless it is the base's own.
    """
    merge = f"{option('format', 'hf')} writes the whole model with the adapter merged"
    if (transformer := live_transformer(model)) is not None:
        if any(p.requires_grad for stage in list(model)[1:] for p in stage.parameters()):
            raise InputError(
                f"The modules after the transformer train too, and PEFT cannot hold them; {merge}."
            )
        model = transformer
    weights = find_weights(model)
    adapted = {w.name: w.form for w in weights if isinstance(w.form, Adapted)}
    if not adapted:
        raise InputError(
            f"The model has no adapter; fine-tune it with {option('adapter', 'shared')} first."
        )
    plain = (getattr(w.form, "base", w.form) for w in weights)
    if not all(form is None or isinstance(form, Dense) for form in plain):
        raise InputError(f"The adapter's base is compressed, so PEFT cannot load it; {merge}.")
    base = huggingface_base(model)
    if any(file.name != _WEIGHTS for file in all_weights(folder)):
        raise InputError(f"{folder} holds a whole model or pympo's adapter; name another folder.")

    tensors, ranks = {}, {}
    for name, form in adapted.items():
        if (factors := _factors(form)) is None:
            raise InputError(
                f"The update of {name} is not of low rank, as a shared adapter's is; {merge}."
            )
        tensors[f"{name}.lora_B.weight"], tensors[f"{name}.lora_A.weight"] = factors
        ranks[name] = len(factors[1])
    whole = _whole_modules(model, base and read_huggingface(base.path))
    for name in whole:
        if any(layer == name or layer.startswith(f"{name}.") for layer in adapted):
            raise InputError(f"{name} has an adapter, and has changed or is a head too; {merge}.")
        tensors |= model.get_submodule(name).state_dict(prefix=f"{name}.")

    rank = Counter(ranks.values()).most_common(1)[0][0]
    other_ranks = {name: r for name, r in ranks.items() if r != rank}
    kind, task = built_in_class(model), _task_type(model)
    config = {
        "peft_type": "LORA",
        "task_type": task,
        "auto_mapping": None
        if task
        else {"base_model_class": kind.__name__, "parent_library": kind.__module__},
        "base_model_name_or_path": base and base.name,  # `staging` cuts a path to ./NAME
        "revision": base and base.revision,
        "target_modules": list(adapted),
        "modules_to_save": whole or None,
        "r": rank,
        "lora_alpha": rank,
        "rank_pattern": other_ranks,
        "alpha_pattern": other_ranks,
        "fan_in_fan_out": was_transposed(model.get_submodule(next(iter(adapted)))),
        "inference_mode": True,
    }
    stored = {_PREFIX + name: t.cpu().contiguous().clone() for name, t in tensors.items()}
    with staging(folder) as staged:
        if base is None or tokenizer != base.path:
            write_companions(staged, None, tokenizer)
        (staged / ADAPTER_CONFIG).write_text(json.dumps(config, indent=2) + "\n", "utf-8")
        safetensors.torch.save_file(stored, staged / _WEIGHTS, {"format": "pt"})


def _factors(form: Adapted) -> tuple[Tensor, Tensor] | None:
    """B (out, r) and A (r, in)."""
    update, (rows, columns) = form.update, form.shape
    if isinstance(update, NetworkSlice) and update.has_factors:
        left, right = update.factors()
    elif isinstance(update, PlainCores) and update.layout == low_rank_layout(rows, columns):
        left, right = update[0][0, :, 0], update[1][:, 0, :, 0]
    else:
        return None
    return form.update_scale * left, right


def _whole_modules(model: Any, base: Any | None) -> list[str]:
    """Those that PEFT must take from the folder: what has changed, and a classifier's head."""
    own = {
        name: parameter
        for name, parameter in model.named_parameters(remove_duplicate=False)
        if ".form.update." not in name
    }
    unchanged = own if base is None else match_base_tensors(own, base.state_dict(keep_vars=True))
    changed = (name for name, p in own.items() if p.requires_grad or name not in unchanged)
    modules = {name.removesuffix(".base.entries").rpartition(".")[0] for name in changed}
    if text_models.is_text_classifier(model):
        heads = [n for n, part in model.named_children() if part is not model.base_model]
        heads = [name for name in heads if any(key.startswith(f"{name}.") for key in own)]
        modules = {name for name in modules if name.partition(".")[0] not in heads} | {*heads}
    return sorted(modules)


def _task_type(model: Any) -> str | None:
    if text_models.is_text_classifier(model):
        return "SEQ_CLS"
    return "CAUSAL_LM" if text_models.is_causal(model) else None
