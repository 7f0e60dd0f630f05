import torch
import torch.nn.functional as F
from torch import nn

from pympo import MPOEmbedding, compress
from pympo.compression import sharpening
from pympo.compression.tables import band_heights
from pympo.nn.discovery import count_parameters
from pympo.training.objectives import divergence


class Tied(nn.Module):
    returns_logits = True

    def __init__(self, rows):
        super().__init__()
        self.table, self.mix = nn.Embedding(rows, 16), nn.Linear(16, 16)
        self.head = nn.Linear(16, rows, bias=False)
        self.head.weight = self.table.weight

    def forward(self, ids):
        return self.head(self.mix(self.table(ids)))


def test_bands_cover_the_table_and_grow():
    assert band_heights(65) == [65]
    heights = band_heights(50_257)
    assert sum(heights) == 50_257
    assert heights == sorted(heights)


def test_a_budget_cuts_a_tied_table_into_bands():
    small = compress(Tied(5_000), budget=0.4, calibration=[torch.randint(5_000, (4, 64))])
    assert 0.38 < count_parameters(small) / count_parameters(Tied(5_000)) <= 0.4
    assert small.head.form is small.table.form
    assert (small.compression_report[1].name, small.compression_report[1].kind) == (
        "head",
        "banded",
    )


def test_rows_that_are_used_are_kept_best():
    table, used = nn.Embedding(5_000, 16), torch.arange(4_800, 4_900)
    small = compress(table, budget=0.3, calibration=[used.repeat(8, 1)])
    errors = (small(torch.arange(5_000)) - table.weight).norm(dim=1)
    assert errors[used].mean() < 0.1 * errors[4_000:4_800].mean()


def test_chi_takes_a_table_only_when_it_is_named():
    assert type(compress(Tied(64), chi=2).table) is nn.Embedding
    small = compress(Tied(64), chi=2, targets="table")
    assert isinstance(small.table, MPOEmbedding)
    assert small.head.cores[0] is small.table.cores[0]


def test_sharpening_helps_a_head_that_copies_tokens():
    head, rows = F.normalize(torch.randn(600, 64), dim=1), torch.arange(300, 600)
    head[:, 0] = 0

    def states():
        x = 7 * head[torch.randint(600, (1_000,))] + 0.1 * torch.randn(1_000, 64)
        return x.index_fill(1, torch.tensor(0), 50)

    right = torch.eye(40, 64)
    left, x = head[rows] @ right.T, states()
    sharper = sharpening.Sharpener(head, None, states()).sharpened(rows, left, right)
    before, after = (
        divergence(x @ head.index_copy(0, rows, each @ right).T, x @ head.T)
        for each in (left, sharper)
    )
    assert after < 0.9 * before
