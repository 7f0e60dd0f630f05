"""The `save_pretrained` of a compressed transformers model.

It writes pympo's container under the usual name, model.safetensors, where `Trainer` looks for a
checkpoint. `from_pretrained` would skip the tensors that it does not know and leave their layers
random, so two things make it raise. The config's `transformers_weights` holds a message in place of
a file's name. In case it is given another config, each compressed weight has an empty `weight`,
whose shape does not fit. Of a model with an adapter, it writes only what its base does not have.
"""

from functools import partial
from pathlib import Path
from typing import Any

import torch

from pympo.errors import InputError
from pympo.hf.architectures import built_in_class
from pympo.hf.folder_files import (
    CONFIG,
    GENERATION_CONFIG,
    PLAIN_WEIGHTS,
    SHARD_INDEX,
    core_files,
    plain_weights,
    sentence_files,
    staging,
    written_by_pympo,
)
from pympo.hf.huggingface import (
    huggingface_base,
    own_tensors,
    read_huggingface,
    write_config,
    write_weights,
)
from pympo.nn.formats.network_slice import with_stacks_once
from pympo.nn.weights import find_weights
from pympo.store.container import pack
from pympo.store.verification import require_opens
from pympo.system.staging import finish_commit

_SETTINGS = (CONFIG, GENERATION_CONFIG, SHARD_INDEX)
_ADVICE = "pympo compressed this model: open it with pympo.load, or export it with pympo export"


def saves_peft_adapter(model: Any) -> bool:
    """Whether transformers' own method writes only an adapter, and so no compact layer."""
    return bool(getattr(model, "_hf_peft_config_loaded", False))


def save_pretrained(
    model: Any,
    save_directory: Any,
    is_main_process: bool = True,
    state_dict: dict[str, Any] | None = None,
    push_to_hub: bool = False,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """As in transformers, it replaces any config and weights, and leaves a tokenizer alone."""
    if saves_peft_adapter(model):
        given = save_directory, is_main_process, state_dict, push_to_hub
        return type(model).save_pretrained(model, *given, *args, **kwargs)
    if kwargs.get("variant"):
        raise InputError("A compressed model has no variants; save each in a folder of its own.")
    if not getattr(model, "should_save_on_this_rank", bool)(is_main_process):
        return None
    folder = Path(save_directory)
    whole = model.state_dict(keep_vars=True) if state_dict is None else state_dict
    state, settings = own_tensors(model, with_stacks_once(whole), folder)
    state |= {f"{w.name}.weight": torch.empty(0) for w in find_weights(model) if w.form is not None}
    is_built_in = built_in_class(model) is type(model)  # a user's class is for load_state_dict
    finish_commit(folder)
    kept = {folder / name for name in written_by_pympo(folder)} - {*core_files(folder)}
    kept |= {*sentence_files(folder)}
    replaced = [*plain_weights(folder), *(folder / name for name in _SETTINGS)]
    with staging(folder, keep=kept, replace=replaced) as staged:
        write_config(staged, model, transformers_weights=_ADVICE)
        write_weights(staged / PLAIN_WEIGHTS, pack(state, settings | {"files": {}}))
        if is_built_in:
            base = huggingface_base(model) if settings else None
            read = partial(read_huggingface, base=base and base.path)
            require_opens(model, staged, read, is_checkpoint=True)
    if push_to_hub:
        known = ("commit_message", "private", "token", "create_pr")
        options = {name: kwargs[name] for name in known if name in kwargs}
        model.push_to_hub(kwargs.get("repo_id", folder.name), **options)
    return None
