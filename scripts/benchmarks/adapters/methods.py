"""The adapters that are compared, and the layers that each is given."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import nn

import pympo

Roles = Mapping[str, list[str]]
"""A model's own names for its layers: `all`, `keys_and_values`, `attention_out` and `mlp_out`."""


class Method(NamedTuple):
    family: str
    setting: str
    add: Callable[[nn.Module, Roles], nn.Module]
    first_rate: float = 0.01
    """Where the search over rates begins."""

    @property
    def label(self) -> str:
        return f"{self.family}, {self.setting}" if self.setting else self.family


def _ours(kind: str, chi: int) -> Method:
    return Method(f"pympo {kind}", f"χ = {chi}", lambda m, _: pympo.add_adapter(m, kind, chi))


def _peft(name: str, *roles: str, **settings: Any) -> Callable[[nn.Module, Roles], nn.Module]:
    def add(model: Any, names: Roles) -> nn.Module:
        import peft

        targets = [layer for role in roles for layer in names[role]]
        own = {"feedforward_modules": names["mlp_out"]} if name == "IA3" else {}
        config = getattr(peft, f"{name}Config")(target_modules=targets, **own, **settings)
        return peft.get_peft_model(model, config)

    return add


NONE = Method("No adapter", "", lambda model, _: model.requires_grad_(False))
SMALL = [
    _ours("mpo", 2),
    _ours("shared", 8),
    Method("LoRA", "rank 1 on the MLP's output", _peft("Lora", "mlp_out", r=1)),
    Method("LoKr", "16 × 16 ⊗ rank 4", _peft("LoKr", "all", r=4, decompose_factor=16), 0.02),
    Method(
        "VeRA",
        "rank 1,024 on both outputs",
        _peft("Vera", "attention_out", "mlp_out", r=1024),
        0.08,
    ),
    Method("IA³", "keys, values and MLP", _peft("IA3", "keys_and_values", "mlp_out"), 0.04),
]
"""Ours by default, the rivals at up to 25,000 parameters on distilgpt2, and IA³ as it is usual."""
SMALLER_IA3 = Method("IA³", "both outputs", _peft("IA3", "attention_out", "mlp_out"), 0.04)
"""The usual IA³ has more than 25,000 parameters on distilgpt2, and this one has fewer."""
LARGER = [
    Method("LoRA", "rank 1 on every layer", _peft("Lora", "all", r=1), 0.005),
    _ours("mpo", 4),
]
