"""Compress a model of your own to a tenth of its size, heal it, and store it. Takes seconds."""

from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn.functional import mse_loss

import pympo


def build() -> nn.Module:
    layers = nn.Linear(8, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, 8)
    return nn.Sequential(*layers)


# Any trained module will do. This one learns a sine.
torch.manual_seed(0)
model, batches, held_out = build(), torch.randn(200, 128, 8).unbind(), torch.randn(1024, 8)
optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
for x in batches:
    optimiser.zero_grad()
    mse_loss(model(x), x.sin()).backward()
    optimiser.step()

# Both steps need only inputs, and leave `model` as it is.
small = pympo.compress(model, budget=0.1, calibration=batches[:8])
healed = pympo.heal(small, model, batches, steps=100)

# `pympo.load_state_dict` gives a new model the compressed layers that the file holds.
with TemporaryDirectory() as folder:
    save_file(healed.state_dict(), Path(folder, "small.safetensors"))
    loaded = pympo.load_state_dict(build(), load_file(Path(folder, "small.safetensors")))

stages = {"original": model, "compressed": small, "healed": healed, "loaded": loaded}
for name, each in stages.items():
    size, error = (
        sum(p.numel() for p in each.parameters()),
        mse_loss(each(held_out), held_out.sin()),
    )
    print(f"{name:<10} {size:>6} parameters, error {error:.4f}")
