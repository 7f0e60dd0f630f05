"""Julia: the transports, and the checks of this port against PicoGPT.jl and PicoMPO.jl."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent

JULIA_PACKAGE = _SHIPPED / "julia"
"""PicoMPO.jl, inside the installed wheel or at the top of the repository."""
VECTORS = _SHIPPED / "parity_tests" / "vectors"
"""The results recorded from PicoGPT.jl."""
