"""The `save_pretrained` of a compressed transformers model."""

from typing import Any

from pympo.nn.formats.network_slice import with_stacks_once
from pympo.nn.weights import find_weights


def save_pretrained(
    model: Any,
    save_directory: Any,
    is_main_process: bool = True,
    state_dict: dict[str, Any] | None = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """As in transformers, which refuses shared tensors that it does not know: each goes in once."""
    if not getattr(model, "_hf_peft_config_loaded", False):  # then only the adapter is saved
        repeats = tuple(
            f"{name}.{part}."
            for weight in find_weights(model)
            for name in weight.names[1:]
            for part in ("cores", "form")
        )
        state = model.state_dict() if state_dict is None else state_dict
        state_dict = with_stacks_once({n: t for n, t in state.items() if not n.startswith(repeats)})
    save = type(model).save_pretrained
    return save(model, save_directory, is_main_process, state_dict, *args, **kwargs)
