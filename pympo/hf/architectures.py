"""Building a transformers model as its own class, around tensors that may be compressed."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from pympo.errors import InputError
from pympo.nn.discovery import is_layer
from pympo.nn.loading import load_state_dict
from pympo.store.migrations import with_tied_weights

LOCAL_KERNELS = {"attn_implementation": None, "experts_implementation": None}
"""Arguments that overrule a config which names kernels to be fetched from the hub."""
_GENERATORS = ("CAUSAL_LM", "SEQ_TO_SEQ_CAUSAL_LM", "SPEECH_SEQ_2_SEQ", "IMAGE_TEXT_TO_TEXT")


def is_transformers_model(model: object) -> bool:
    """Without importing transformers, which takes seconds."""
    module = sys.modules.get("transformers.modeling_utils")
    return module is not None and isinstance(model, module.PreTrainedModel)


def built_in_class(model: nn.Module) -> type:
    """The model's class or, for a user's subclass, the nearest that transformers has."""
    return next(kind for kind in type(model).__mro__ if kind.__module__.startswith("transformers."))


def declared_class(config: Any) -> Any | None:
    """The class that the config names, if transformers has it."""
    import transformers

    for name in config.architectures or ():
        kind = getattr(transformers, name, None)
        if isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel):
            return kind
    return None


def likely_classes(config: Any) -> Iterator[Any]:
    """The declared class, and then those that a config which names none may be meant for."""
    import transformers

    if kind := declared_class(config):
        yield kind
    tasks = _GENERATORS[1:] if getattr(config, "is_encoder_decoder", False) else _GENERATORS
    for name in (*(f"MODEL_FOR_{task}_MAPPING" for task in tasks), "MODEL_MAPPING"):
        if type(config) in (mapping := getattr(transformers, name)):
            kinds = mapping[type(config)]
            yield from kinds if isinstance(kinds, tuple) else [kinds]


@contextmanager
def building() -> Iterator[None]:
    """While models are built around stored weights: fetch no kernels, and keep the random state."""
    from pympo.hf.modeling_compact import without_hub_kernels

    with without_hub_kernels(), torch.random.fork_rng(devices=[]):
        yield


def build(kind: Any, config: Any, tensors: dict[str, Tensor], *, renamed: bool) -> Any:
    """Build a model around these tensors, without allocating its dense weights.

    They are a `state_dict`, or else `renamed` by transformers' own `save_pretrained`.
    """
    from accelerate import init_empty_weights
    from transformers.initialization import no_init_weights

    with init_empty_weights(include_buffers=False), no_init_weights():
        model = kind._from_config(deepcopy(config), **LOCAL_KERNELS)
    if renamed:
        tensors = with_tied_weights(_in_own_names(model, tensors), model.all_tied_weights_keys)
    if not any(name.startswith("pooler.") for name in tensors):
        drop_pooler(model)
    return load_state_dict(model, tensors)


def build_as_saved(config: Any, tensors: dict[str, Tensor], *, renamed: bool) -> Any:
    """Build the first class that the tensors fit, since a config need not name one."""
    problems = []
    for kind in likely_classes(config):
        try:
            return build(kind, config, tensors, renamed=renamed)
        except InputError as problem:
            problems.append(problem)
    raise problems[0] if problems else InputError(f"transformers has no {config.model_type} model")


def drop_pooler(model: Any) -> None:
    """An encoder may be made with `add_pooling_layer=False`, which its config does not record."""
    if any(name.startswith("pooler.") for name, _ in model.named_parameters()):
        model.pooler = None


def _in_own_names(model: Any, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Undo the renaming, splitting and joining of tensors by transformers' `save_pretrained`.

    This needs internals of transformers. Its public hook, a registered quantiser, would not avoid
    them, because it must replace the layers before it is told their tensors' own names.
    """
    from transformers import core_model_loading as loading
    from transformers.conversion_mapping import get_model_conversion_mapping

    changes = get_model_conversion_mapping(model, add_legacy=False)
    renamings = [change for change in changes if isinstance(change, loading.WeightRenaming)]
    converters = [change for change in changes if isinstance(change, loading.WeightConverter)]
    by_pattern = {pattern: each for each in converters for pattern in each.source_patterns}
    own = model.state_dict().keys()
    layers = tuple(f"{name}." for name, module in model.named_modules() if is_layer(module))
    result: dict[str, Tensor] = {}
    pending: dict[str, Any] = {}
    for saved in sorted(tensors, key=loading.dot_natural_key):
        name, pattern = loading.rename_source_key(saved, renamings, converters)
        if pattern is not None:
            converter = pending.setdefault(name, deepcopy(by_pattern[pattern]))
            converter.add_tensor(name, saved, pattern, tensors[saved])
        else:
            is_known = name in own or name.startswith(layers)
            was_known = saved in own or saved.startswith(layers)
            result[saved if was_known and not is_known else name] = tensors[saved]
    for first, converter in pending.items():
        for name, made in converter.convert(first, model=model, config=model.config).items():
            result[name] = made[0] if isinstance(made, list) else made
    return result
