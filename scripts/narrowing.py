"""A dense PicoGPT of half the width that inherits from a trained one.

The dense rival of shakespeare-best starts from it, as that model starts from the compressed
teacher. It keeps the units that matter most, then fits each layer's outputs to the teacher's.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from pympo import PicoGPT
from pympo.nn.discovery import linear_layers

_RIDGE = 1e-4


@torch.no_grad()
def halved(teacher: PicoGPT, mlp_width: int, tokens: Tensor) -> PicoGPT:
    """Fitted on tokens (B, T). The width must be a multiple of 4 and of twice the heads."""
    config = replace(teacher.config, width=teacher.config.width // 2, mlp_width=mlp_width)
    student = PicoGPT(config, teacher.alphabet)
    # Every second sine and cosine of the positional code make up the code of half the width.
    stream = torch.arange(teacher.config.width).view(-1, 4)[:, :2].flatten()
    for name, parameter in student.named_parameters():
        if "norm" in name or "embedding" in name:
            parameter.copy_(teacher.get_parameter(name)[..., stream])

    originals, layers = linear_layers(teacher), linear_layers(student)
    outputs = {name: layer(_inputs(teacher, layer, tokens)) for name, layer in originals.items()}
    targets = {"head": outputs["head"]}
    for index in range(config.layers):
        targets |= _block_targets(teacher, f"blocks.{index}.", outputs, stream, mlp_width)
    for name, layer in layers.items():  # in order, so that each corrects those before it
        x = nn.functional.pad(_inputs(student, layer, tokens), (0, 1), value=1).double()
        gram = x.T @ x + _RIDGE * len(x) * torch.eye(x.shape[1])
        solution = torch.linalg.solve(gram, x.T @ targets[name].double())
        layer.load_state_dict({"weight": solution[:-1].T, "bias": solution[-1]})
    return student


def _block_targets(
    teacher: PicoGPT, block: str, outputs: dict[str, Tensor], stream: Tensor, mlp_width: int
) -> Iterator[tuple[str, Tensor]]:
    """The outputs of the units that stay: those with the largest std × outgoing norm."""
    query, key, value, output = (
        f"{block}attention.{n}" for n in ("query", "key", "value", "output")
    )
    up, down = f"{block}mlp.up", f"{block}mlp.down"

    def outgoing_norm(name: str) -> Tensor:
        return teacher.get_parameter(f"{name}.weight").norm(dim=0)

    def half_of_each_head(importance: Tensor) -> Tensor:
        by_head = importance.view(teacher.config.heads, -1)
        best = by_head.topk(by_head.shape[1] // 2).indices
        return torch.arange(len(importance)).view_as(by_head).gather(1, best).flatten()

    scored = half_of_each_head(outputs[query].square().mean(0).sqrt() * outputs[key].std(0))
    mixed = half_of_each_head(outputs[value].std(0) * outgoing_norm(output))
    hidden = (outputs[up].relu().std(0) * outgoing_norm(down)).topk(mlp_width).indices
    kept = {query: scored, key: scored, value: mixed, output: stream, up: hidden, down: stream}
    return ((name, outputs[name][:, units]) for name, units in kept.items())


def _inputs(model: PicoGPT, layer: nn.Module, tokens: Tensor) -> Tensor:
    """What the layer is fed, as (B · T, in)."""
    seen: list[Tensor] = []
    with layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        model(tokens)
    return seen[0].flatten(0, -2)
