"""Transformers with Matrix Product Operator (MPO, tensor-train) layers.

__init__.pyi lists the public names; everything else in the package is internal. They load on first
use, so that `pympo --help` does not wait for torch.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
