"""Calibration that is narrower than the model's use."""

from string import ascii_lowercase, digits, punctuation

import pytest
import torch
from torch import nn

import pympo
from pympo.api.models import open_task
from pympo.compression.calibration import Calibration, LongRow, _probe, _RandomSigns
from pympo.nn.weights import find_weights
from pympo.tasks.coverage import with_coverage


class Positional(nn.Module):
    """Each position has a direction of its own."""

    def __init__(self, longest=32):
        super().__init__()
        self.words, self.places = nn.Embedding(50, 64), nn.Embedding(32, 64)
        self.words.weight.data[:, 4:] = 0
        self.places.weight.data = torch.eye(64)[:32] * 3
        self.mix, self.longest = nn.Linear(64, 512), longest

    def forward(self, ids):
        assert ids.shape[1] <= self.longest
        return self.mix(self.words(ids) + self.places(torch.arange(ids.shape[1])))


def test_positions_that_the_batches_never_reach_are_kept():
    model, ids = Positional(), torch.randint(50, (4, 32))
    short = torch.randint(50, (256, 4))
    small = pympo.compress(model, budget=0.7, calibration=[short], targets="mix")
    assert small.compression_report[0].kind != "dense"
    late = [each(ids)[:, 4:].detach() for each in (small, model)]
    assert (late[0] - late[1]).norm() < 0.01 * late[1].norm()


@pytest.mark.parametrize(
    ("model", "batch"),
    [
        (Positional(longest=8), torch.randint(50, (16, 4))),
        (Positional(), torch.randint(50, (16, 32))),
        (nn.Embedding(50, 4), torch.arange(4).repeat(1, 1)),
        (nn.Linear(4, 4), torch.randn(16, 4)),
    ],
    ids=["takes no longer row", "already long", "no positions", "no tokens"],
)
def test_other_batches_gain_nothing(model, batch):
    assert len(with_coverage(open_task(model), [batch])) == 1


@pytest.mark.parametrize("characters", [ascii_lowercase + digits + punctuation, ""], ids=len)
def test_full_rows_and_any_general_text_that_it_can_read_join_short_sentences(characters):
    T = pytest.importorskip("transformers", reason="needs the extra hf")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "tea", "the", "self"]
    words += [start + character for character in characters for start in ("", "##")]
    tokenizer = T.BertTokenizer(vocab={word: k for k, word in enumerate(words)})
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    model = T.BertModel(
        T.BertConfig(
            vocab_size=len(words), **sizes, intermediate_size=8, max_position_embeddings=64
        )
    )
    batch = dict(tokenizer(["tea", "tea tea tea"] * 512, padding=True, return_tensors="pt"))
    first, *added = with_coverage(open_task(model, tokenizer=tokenizer), [batch])
    rows = [each.batch["input_ids"][0] for each in added]
    own, general = ([row for row in rows if (5 in row) == is_own] for is_own in (True, False))
    assert first is batch and [len(row) for row in own] == [64] * 16
    assert set(torch.cat(own).tolist()) == {2, 3, 5}  # without padding
    assert not characters or {6, 7} <= set(torch.cat(general).tolist())  # prose and code
    assert {len(row) for row in general} == ({8, 16, 64} if characters else set())
    assert [each.rows for each in added] == [len(row) / 4 for row in rows]


@pytest.mark.parametrize("pools", [True, False])
def test_every_token_counts_alike_however_long_its_row(pools):
    model = nn.Sequential(nn.Linear(1, 1))
    if pools:
        model.register_forward_hook(lambda _, __, y: y.mean(1))
    batches = [torch.zeros(8, 2, 1), LongRow(torch.ones(1, 16, 1), rows=8)]
    calibration = Calibration(model, batches, sensitivities=True)
    ((_, statistics),) = calibration.measure(find_weights(model), True, "")
    assert float(statistics.inputs.mean) == pytest.approx(0.5)


def test_a_probes_covariance_is_the_curvature_of_the_divergence():
    logits = torch.randn(5).expand(20_000, 5)
    probes, p = _probe(logits, True, _RandomSigns().like(logits)), logits[0].softmax(0)
    torch.testing.assert_close(probes.T.cov(), p.diag() - p.outer(p), rtol=0, atol=0.01)
