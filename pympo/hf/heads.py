"""Making a text classifier of an encoder that has none of a classifier's layers."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from torch import nn

from pympo.hf.architectures import LOCAL_KERNELS
from pympo.hf.huggingface import huggingface_base, quietly, read_huggingface
from pympo.hf.text_models import reads_text
from pympo.nn.loading import load_state_dict
from pympo.store.adapter import match_base_tensors


def takes_new_head(network: Any) -> bool:
    if not reads_text(network) or network.config.is_encoder_decoder:
        return False
    from transformers import MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING

    return type(network.config) in MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING


def with_new_head(encoder: Any, classes: Sequence[str]) -> tuple[Any, list[nn.Parameter]]:
    """The architecture's classifier with the encoder's weights, and its parameters that are new."""
    from transformers import MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING

    from pympo.hf.modeling_compact import without_hub_kernels

    config = deepcopy(encoder.config)
    config.id2label = dict(enumerate(classes))
    config.label2id = {name: number for number, name in enumerate(classes)}
    config.problem_type = None
    kind: Any = MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING[type(config)]
    with quietly(), without_hub_kernels():
        classifier = kind._from_config(config, dtype=encoder.dtype, **LOCAL_KERNELS)
    body, theirs = classifier.base_model, encoder.base_model
    state, kept = body.state_dict(), []
    for name, part in list(body.named_children()):  # all but a pooler, which either may lack
        if isinstance(old := getattr(theirs, name, None), nn.Module):
            state = {key: t for key, t in state.items() if not key.startswith(f"{name}.")}
            state |= old.state_dict(prefix=f"{name}.")
            kept.append(part)
    state |= {name: t for name, t in theirs.state_dict().items() if "." not in name}
    load_state_dict(body, state)
    old = {*body.parameters(recurse=False), *(p for part in kept for p in part.parameters())}
    classifier.name_or_path = encoder.name_or_path
    classifier.to(encoder.device).eval()
    return classifier, [parameter for parameter in classifier.parameters() if parameter not in old]


def untrained_head(classifier: Any) -> list[nn.Parameter]:
    """The parameters of its head and pooler that the model it was loaded from does not have.

    `from_pretrained` draws those at random when it makes a classifier of an encoder.
    """
    body, pooler = classifier.base_model, getattr(classifier.base_model, "pooler", None)
    kept = set(body.parameters()) - set(pooler.parameters() if pooler else ())
    head = {name: p for name, p in classifier.named_parameters() if p not in kept}
    base = huggingface_base(classifier)
    stored = read_huggingface(base.path).state_dict(keep_vars=True) if base else {}
    unchanged = match_base_tensors(head, stored)
    # A layer is new if any of its tensors is, since a new zero bias may match by chance.
    drawn = {name.rpartition(".")[0] for name in head if name not in unchanged}
    return [parameter for name, parameter in head.items() if name.rpartition(".")[0] in drawn]
