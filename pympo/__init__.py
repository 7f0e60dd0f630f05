"""Transformers with Matrix Product Operator (MPO, tensor-train) layers.

The names below are the public API; everything else in the package is internal. They load on first
use, so that `pympo --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pympo.bridge.reference import Reference as Reference
    from pympo.errors import InputError as InputError
    from pympo.errors import PympoError as PympoError
    from pympo.gpt.config import GPTConfig as GPTConfig
    from pympo.gpt.model import PicoGPT as PicoGPT
    from pympo.gpt.sampling import generate as generate
    from pympo.integrations.models import load as load
    from pympo.integrations.models import save as save
    from pympo.integrations.peft import for_peft as for_peft
    from pympo.mpo.canonical import round_mpo as round_mpo
    from pympo.mpo.contraction import to_matrix as to_matrix
    from pympo.mpo.decompose import decompose as decompose
    from pympo.mpo.decompose import tt_svd as tt_svd
    from pympo.networks.description import Network as Network
    from pympo.networks.tree import tree_svd as tree_svd
    from pympo.nn.adapters import add_adapter as add_adapter
    from pympo.nn.embedding import MPOEmbedding as MPOEmbedding
    from pympo.nn.entanglement import bond_entropies as bond_entropies
    from pympo.nn.entanglement import bond_spectra as bond_spectra
    from pympo.nn.linear import MPOLinear as MPOLinear
    from pympo.nn.loading import load_state_dict as load_state_dict
    from pympo.nn.merging import merge_adapter as merge_adapter
    from pympo.nn.networked import to_network as to_network
    from pympo.nn.swap import decompress as decompress
    from pympo.nn.swap import free_gauge as free_gauge
    from pympo.workflows.compress import compress as compress
    from pympo.workflows.evaluate import evaluate as evaluate
    from pympo.workflows.export import export as export
    from pympo.workflows.finetune import finetune as finetune
    from pympo.workflows.heal import heal as heal
    from pympo.workflows.parity import parity as parity
    from pympo.workflows.train import train as train

__version__ = "0.2.0"

_HOMES = {
    "GPTConfig": "gpt.config",
    "InputError": "errors",
    "MPOEmbedding": "nn.embedding",
    "MPOLinear": "nn.linear",
    "Network": "networks.description",
    "PicoGPT": "gpt.model",
    "PympoError": "errors",
    "Reference": "bridge.reference",
    "add_adapter": "nn.adapters",
    "bond_entropies": "nn.entanglement",
    "bond_spectra": "nn.entanglement",
    "compress": "workflows.compress",
    "decompose": "mpo.decompose",
    "decompress": "nn.swap",
    "finetune": "workflows.finetune",
    "for_peft": "integrations.peft",
    "free_gauge": "nn.swap",
    "evaluate": "workflows.evaluate",
    "export": "workflows.export",
    "generate": "gpt.sampling",
    "heal": "workflows.heal",
    "load": "integrations.models",
    "load_state_dict": "nn.loading",
    "merge_adapter": "nn.merging",
    "parity": "workflows.parity",
    "round_mpo": "mpo.canonical",
    "save": "integrations.models",
    "to_matrix": "mpo.contraction",
    "to_network": "nn.networked",
    "train": "workflows.train",
    "tree_svd": "networks.tree",
    "tt_svd": "mpo.decompose",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pympo' has no attribute {name!r}")
    return getattr(import_module(f"pympo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
