"""The check of every function that takes a live model, and not a model's name."""

from torch import nn

from pympo.errors import InputError


def require_module(model: object) -> None:
    if not isinstance(model, nn.Module):
        raise InputError(f"A {type(model).__name__} is no model; open it with pympo.load first.")
