"""A causal language model without weights: its config at other sizes, and a fresh start."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from math import gcd, log
from pathlib import Path
from typing import Any

import torch

from pympo.errors import InputError, PympoError, is_out_of_memory, option
from pympo.hf import architectures
from pympo.hf.folder_files import CONFIG, GENERATION_CONFIG, ORIGINAL
from pympo.hf.huggingface import LOCAL, quietly, using_transformers
from pympo.system.modes import without_dropout

_NAMES = {
    "width": ("hidden_size",),
    "heads": ("num_attention_heads",),
    "layers": ("num_hidden_layers",),
    "mlp_width": ("intermediate_size", "n_inner", "ffn_dim", "ffn_hidden_size"),
    "context": ("max_position_embeddings", "max_seq_len"),
    "vocab_size": ("vocab_size",),
}
"""For each argument of `train`, its usual names in a config."""
_OF_THE_WEIGHTS = ("quantization_config", "transformers_weights", "auto_map", ORIGINAL)


def read_causal_config(folder: Path) -> Any:
    """The config of the folder's language model, without what only describes its weights."""
    with using_transformers(folder) as transformers:
        whole = transformers.AutoConfig.from_pretrained(folder, **LOCAL)
        config = whole.get_text_config()
        is_known = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    if not is_known or getattr(whole, "is_encoder_decoder", False):
        raise _not_causal(whole)
    for key in [key for key in vars(config) if key.startswith(_OF_THE_WEIGHTS)]:
        delattr(config, key)
    config.dtype = torch.float32
    return config


def sizes_of(config: Any, stated: dict[str, int]) -> dict[str, int]:
    """The `stated` sizes, and for the others those that keep the config's proportions.

    A head keeps about its width, and the MLP its ratio to the model's width.
    """
    own = {size: getattr(config, _key(config, size) or "", None) for size in _NAMES}
    for size in stated.keys() - {"context"}:
        if not _key(config, size) or isinstance(own[size], list):
            raise InputError(f"A {config.model_type} model has no {option(size)}; leave it out.")
    known = {size: n for size, n in own.items() if isinstance(n, int) and size != "context"}
    if not known.keys() >= {"width", "layers"}:
        raise InputError(f"The {CONFIG} of this {config.model_type} model has no width or depth.")
    sizes = {"heads": 1, "mlp_width": 4 * known["width"]} | known
    width, ratio = stated.get("width", sizes["width"]), stated.get("width", 0) / sizes["width"]
    if ratio not in (0, 1):
        fitting = [n for n in range(1, min(width, 1_024) + 1) if width % (2 * n) == 0] or [1]
        sizes["heads"] = min(fitting, key=lambda n: abs(log(n / (ratio * sizes["heads"]))))
        sizes["mlp_width"] = max(1, round(ratio * sizes["mlp_width"]))
    return sizes | stated


def resized(config: Any, sizes: dict[str, int]) -> Any:
    """A config of these sizes, with the settings that depend on them brought into line."""
    old, settings = sizes_of(config, {}), config.to_dict()
    width, heads = sizes["width"], sizes["heads"]
    settings |= {key: n for size, n in sizes.items() if (key := _key(config, size, whole=True))}
    following: dict[str, Any] = {}
    if (width, heads) != (old["width"], old["heads"]) and _key(config, "heads"):
        has_rotary = settings.get("rope_parameters") or settings.get("rotary_dim")
        if width % (2 * heads if has_rotary else heads):
            raise InputError(
                f"A width of {width} does not split into {heads} heads"
                f"{' of an even size, which rotary positions need' * bool(has_rotary)}; "
                f"choose another {option('width')} or {option('heads')}."
            )
        following = dict.fromkeys(("head_dim", "query_pre_attn_scalar"), width // heads)
        following["rotary_dim"] = min(settings.get("rotary_dim") or 0, width // heads)
        following["word_embed_proj_dim"] = width
        for key in ("num_key_value_heads", "num_kv_heads"):  # so many queries share a key as before
            shared = settings.get(key) or 1
            is_single = shared == 1 < old["heads"]
            following[key] = 1 if is_single else heads // gcd(heads, old["heads"] // shared)
    for key, value in settings.items():
        if key.endswith("_intermediate_size") and isinstance(value, int):  # of a mixture's experts
            following[key] = max(1, value * sizes["mlp_width"] // old["mlp_width"])
        if "layer" in key and isinstance(value, list) and len(value) == old["layers"]:
            following[key] = list(islice(cycle(value), sizes["layers"]))
    if settings.get("attention_types"):  # GPT-Neo's short form of its `attention_layers`
        following["attention_types"] = [[following["attention_layers"], 1]]
    settings |= {key: value for key, value in following.items() if settings.get(key)}
    with _blaming_the_sizes(config):
        return type(config).from_dict(settings)


def skeleton(config: Any) -> Any:
    """The dense model on the meta device."""
    with _blaming_the_sizes(config), torch.device("meta"):
        return _causal_class(config)._from_config(config, **architectures.LOCAL_KERNELS)


def initialised(model: Any) -> Any:
    """Give a skeleton its first values. Refuse it unless it runs, and cannot see ahead."""
    with _blaming_the_sizes(model.config):
        model.to_empty(device="cpu")
        for parameter in model.parameters():
            parameter.detach().fill_(torch.nan)  # so that one which is left out shows below
        model.init_weights()
        model = rebuilt(model.config, model.state_dict())
        with torch.no_grad(), without_dropout(model):
            one, other = model(torch.tensor([[1, 2], [1, 3]]) % model.config.vocab_size).logits
        if not one.isfinite().all():
            raise ValueError("transformers does not initialise all of its weights")
    if (one[0] - other[0]).norm() > 1e-5 * one[0].norm():
        raise _not_causal(model.config)
    return model


def rebuilt(config: Any, weights: dict[str, torch.Tensor]) -> Any:
    with quietly(), architectures.building():
        return architectures.build(_causal_class(config), config, weights, renamed=False)


def adopt_special_tokens(model: Any, tokenizer: Any, folder: Path) -> None:
    """A config that was made for another tokenizer would end texts at an ordinary token."""
    if (folder / GENERATION_CONFIG).exists():
        with using_transformers(folder):
            model.generation_config = type(model.generation_config).from_pretrained(folder)
    for settings in (model.config, model.generation_config):
        for key in ("bos_token_id", "eos_token_id"):
            stated, own = getattr(settings, key, None), getattr(tokenizer, key)
            stated = stated if isinstance(stated, list) else [stated]
            if set(stated).isdisjoint(tokenizer.all_special_ids if own is None else [own]):
                setattr(settings, key, own)


def _key(config: Any, size: str, whole: bool = False) -> str | None:
    """The config's own name for a size. With `whole`, only if that is not one for each layer."""
    keys = (config.attribute_map.get(name, name) for name in _NAMES[size])
    key = next((key for key in keys if key in vars(config)), None)
    return None if whole and key and isinstance(vars(config)[key], list) else key


def _causal_class(config: Any) -> Any:
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING

    return MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]


def _not_causal(config: Any) -> InputError:
    return InputError(
        f"A {config.model_type} model is no causal language model, which predicts each token from "
        f"those before it; name one such as Llama or GPT-2 as the {option('architecture')}."
    )


@contextmanager
def _blaming_the_sizes(config: Any) -> Iterator[None]:
    """Architectures have rules of their own, and report a broken one by any kind of error."""
    from pympo.hf.modeling_compact import without_hub_kernels

    try:
        with quietly(), without_hub_kernels():
            yield
    except Exception as error:
        if isinstance(error, PympoError) or is_out_of_memory(error):
            raise
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(
            f"A {config.model_type} model does not work at these sizes ({cause}); choose others, "
            f"or name a folder whose {CONFIG} has the sizes that you want."
        ) from error
