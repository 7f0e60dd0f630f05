"""Draw the pictures of docs/mpo-tutorial.md, by running its Python code.

python scripts/tutorial.py
"""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pympo import MPO

DOCS = Path(__file__).resolve().parents[1] / "docs"


def code_blocks() -> list[tuple[str, str]]:
    """The language and the code of each, in order."""
    page = (DOCS / "mpo-tutorial.md").read_text("utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


def draw(names: dict[str, Any], folder: Path) -> None:
    """From the variables that the tutorial has made."""
    diagram = re.findall("<svg.*</svg>", names["ising"](8)._repr_html_())[0]
    (folder / "mpo-chain.svg").write_text(diagram.replace("currentColor", "gray") + "\n", "utf-8")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for beta, A in names["roots"].items():
        left.plot(range(1, len(A.cores)), A.entropies())
        _plot_middle_spectrum(right, A, "o-", label=f"β = {beta}")
    left.set(
        xlabel="bond", ylabel="entropy in nats", ylim=(0, 0.7), title="Entanglement of exp(−βH / 2)"
    )
    figure.savefig(folder / "mpo-entanglement.png", dpi=110)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(names["errors"], color="C1")
    left.set(xlabel="step", ylabel="‖W − target‖ / ‖target‖", title="The layer's error")
    _plot_middle_spectrum(right, names["target"], "o-", label="target", fillstyle="none", ms=9)
    _plot_middle_spectrum(right, names["layer"].mpo, "o", label="trained")
    _plot_middle_spectrum(right, names["start"], ".:", label="at the start", color="gray")
    figure.savefig(folder / "mpo-training.png", dpi=110)


def _plot_middle_spectrum(axes: Axes, A: MPO, style: str, **options: Any) -> None:
    values = A.detach().spectra()[len(A.bonds) // 2]
    axes.semilogy(range(1, len(values) + 1), values / values.norm(), style, **options)
    axes.set(xlabel="k", ylabel="σₖ / ‖σ‖", title="Singular values at the middle bond")
    axes.legend(frameon=False)


def main() -> None:
    names: dict[str, Any] = {}
    with TemporaryDirectory() as scratch, chdir(scratch):
        for language, code in code_blocks():
            if language == "julia":
                break
            exec(code, names)
    draw(names, DOCS / "figures")


if __name__ == "__main__":
    main()
