"""What the compression benchmarks share: the rival methods, and a row of results for each."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from math import prod
from time import perf_counter
from typing import Any

from torch import Tensor, nn

from pympo.compression.calibration import calibrate
from pympo.compression.fitting import low_rank_layout
from pympo.compression.pipeline import Plan, carry_out
from pympo.compression.summary import LayerSummary
from pympo.compression.targets import Target, find_targets
from pympo.mpo.layout import largest_chi
from pympo.nn.discovery import count_parameters, linear_layers, shape_of
from pympo.text.scoring import Score


def uniform(
    model: nn.Module, size_of: Callable[[Target], float], batches: Sequence[Tensor] | None
) -> nn.Module:
    """Each weight at a given size: by whitened SVD with `batches`, and by TT-SVD without."""
    model = deepcopy(model)
    targets = [target for target in find_targets(model, None) if target.obstacle is None]
    plans = {}
    for target in targets:
        layout = low_rank_layout(*shape_of(target.layers[0])) if batches else target.layout
        plans[target] = Plan(layout, largest_chi([layout], size_of(target)))
    statistics = calibrate(model, targets, batches, sensitivities=False) if batches else {}
    return carry_out(model, targets, plans, statistics, sweeps=0)


def dense_size(target: Target) -> int:
    return prod(shape_of(target.layers[0]))


def trial(
    name: str, make: Callable[[], nn.Module], score: Callable[[nn.Module], Score]
) -> dict[str, Any]:
    start = perf_counter()
    model = make()
    seconds = perf_counter() - start
    kinds = Counter(LayerSummary.of(*named).kind for named in linear_layers(model).items())
    row = {"method": name, "parameters": count_parameters(model), "seconds": seconds}
    row |= {"kinds": [kinds["mpo"], kinds["low-rank"], kinds["dense"]], **vars(score(model))}
    print(row, flush=True)
    return row


def common_cells(row: dict[str, Any]) -> list[str]:
    time = f"{row['seconds']:,.0f} s" if row["method"] != "Original" else ""
    return [row["method"], f"{row['parameters']:,}", " / ".join(map(str, row["kinds"])), time]


COMMON_HEADER = ["Method", "Parameters", "MPO / low-rank / dense layers", "Time"]
