"""What the compression benchmarks share: the rival methods, and a row of results for each."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from time import perf_counter
from typing import Any

from torch import Tensor, nn

from pympo.compression.calibration import Calibration
from pympo.compression.fitting import apply_fits
from pympo.compression.summary import summarise
from pympo.compression.uniform import Plan, fit_as_planned
from pympo.data.scoring import Score
from pympo.nn.discovery import count_parameters
from pympo.nn.weights import find_weights
from pympo.tensor.layout import largest_chi, low_rank_layout, size_at


def whitened_svd(model: nn.Module, chi: int, batches: Sequence[Tensor]) -> nn.Module:
    """Low rank throughout, each weight at the size of its MPO with this bond."""
    model, plans = deepcopy(model), {}
    for weight in find_weights(model):
        if weight.linears:
            layout = low_rank_layout(*weight.shape)
            plans[weight] = Plan(layout, largest_chi([layout], size_at([weight.layout], chi)))
    return apply_fits(model, fit_as_planned(plans, Calibration(model, batches)))


def trial(
    name: str, make: Callable[[], nn.Module], score: Callable[[nn.Module], Score]
) -> dict[str, Any]:
    start = perf_counter()
    model = make()
    seconds = perf_counter() - start
    kinds = Counter(layer.kind for layer in summarise(model))
    row = {"method": name, "parameters": count_parameters(model), "seconds": seconds}
    row |= {"kinds": [kinds["mpo"], kinds["low-rank"], kinds["dense"]], **vars(score(model))}
    print(row, flush=True)
    return row


def common_cells(row: dict[str, Any]) -> list[str]:
    time = f"{row['seconds']:,.0f} s" if row["method"] != "Original" else ""
    return [row["method"], f"{row['parameters']:,}", " / ".join(map(str, row["kinds"])), time]


COMMON_HEADER = ["Method", "Parameters", "MPO / low-rank / dense layers", "Time"]
