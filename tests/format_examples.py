"""A random weight of every format. `EXAMPLES[name](rows, columns)` makes one."""

import torch

from pympo.nn.formats import (
    Adapted,
    Bands,
    Codebook,
    Dense,
    Factored,
    GaugeFixedMPO,
    LowRank,
    PlainCores,
    Quantised,
    RoundedMPO,
)
from pympo.nn.formats.rounded_mpo import RoundedTensors
from pympo.tensor.layout import Layout


def random(*shape):
    return torch.randn(shape) / 4


def cores(rows, columns):
    layout = Layout(rows, columns, (3, 3, rows // 9 + 1), (2, 3, columns // 6 + 1))
    return [2 * random(*shape) for shape in layout.core_shapes((3, 4))]


def low_rank(rows, columns, rank=3, **options):
    return LowRank.from_factors(random(rows, rank), 2 * random(rank, columns), **options)


def quantised(bits, **options):
    return lambda *shape: Quantised.from_matrix(random(*shape), bits, 16, **options)


def codebook(rows, columns):
    codes = torch.randint(256, (rows, 2), dtype=torch.uint8)
    centroids = torch.randint(-127, 128, (2, 256, columns // 2), dtype=torch.int8)
    return Codebook(codes, centroids, torch.randint(64, 256, (rows,)).byte(), torch.rand(2) / 2)


def factored(rows, columns):
    lefts = [quantised(4)(rows, 3), quantised(2, row_scales=False)(rows, 2), codebook(rows, 2)]
    return Factored(lefts, quantised(8)(7, columns), random(columns))


def gauge_fixed(*shape):
    return GaugeFixedMPO.from_cores(cores(*shape), shape)


def rounded_cores(*shape):
    first, middle, last = plain = cores(*shape)
    parts = [Quantised.from_matrix(core.flatten(1), 5, 8) for core in (first, middle)]
    return RoundedMPO(
        RoundedTensors([*parts, Dense(last.flatten(1))], [c.shape for c in plain]), shape
    )


def bands(rows, columns):
    forms = [Dense(random(4, columns)), low_rank(rows - 10, columns), gauge_fixed(6, columns)]
    return Bands(torch.randperm(rows).split([4, rows - 10, 6]), forms)


def bands_in_order(rows, columns):
    plain = Factored([Dense(random(rows - 4, 2))], Dense(random(2, columns)))
    return Bands(None, [quantised(8, row_scales=False)(4, columns), plain])


def adapted(*shape):
    return Adapted(quantised(8)(*shape), PlainCores(cores(*shape), shape), torch.tensor(0.5))


EXAMPLES = {
    "adapted": adapted,
    "cores": lambda *shape: PlainCores(cores(*shape), shape),
    "gauge-fixed": gauge_fixed,
    "low rank": low_rank,
    "bands": bands,
    "bands in order": bands_in_order,
    "8 bits": quantised(8),
    "4 bits": quantised(4),
    "2 bits": quantised(2, row_scales=False),
    "rounded cores": rounded_cores,
    "codebook": codebook,
    "factored": factored,
}
