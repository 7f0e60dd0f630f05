"""Rounding the cores of MPOs and the nodes of networks, and a PicoGPT's size in both its files."""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pympo
from pympo import GPTConfig, InputError, PicoGPT
from pympo.arguments.compress import CompressArguments
from pympo.compression.config import CompressionConfig
from pympo.compression.cores import balanced
from pympo.compression.pipeline import shrink
from pympo.compression.size import parse_size
from pympo.nn.discovery import count_bytes, count_parameters
from pympo.nn.formats import GaugeFixedMPO, Quantised, RoundedMPO
from pympo.nn.weights import find_weights, replace

IDS = torch.randint(20, (4, 32), generator=torch.Generator().manual_seed(0))


def gpt(kind):
    torch.manual_seed(0)
    model = PicoGPT(GPTConfig(20, 32, 2, 2, 32, 64), "abcdefghijklmnopqrsé")
    for vector in (each for each in model.parameters() if each.ndim == 1):
        vector.data += torch.randn_like(vector) / 10
    if kind == "network":
        return pympo.to_network(model, "chain", chi=6, fit=False)
    if kind != "dense":
        model = pympo.to_mpo(model, 6)
    if kind == "gauge-fixed":
        chains = [weight for weight in find_weights(model) if weight.cores]
        replace(model, {w: GaugeFixedMPO.from_cores(w.cores, w.shape) for w in chains})
    return model


def error(model, original, x):
    return ((model(x) - original(x)).norm() / original(x).norm()).item()


def precisions(model):
    return [each.bits for each in model.modules() if isinstance(each, Quantised)]


def written(model):
    pympo.save(model, "a.safetensors", overwrite=True)
    pympo.export(model, "a.mpo", format="mpo", overwrite=True)
    return [Path("a.safetensors"), Path("a.mpo")]


@pytest.mark.parametrize("kind", ["mpo", "gauge-fixed", "network", "dense"])
def test_a_size_bounds_both_files_and_is_spent_on_weights(kind):
    model = gpt(kind)
    size = 7_000 + count_parameters(model) * 5 // 8
    small = pympo.compress(model, size=size, calibration=[IDS])
    assert error(small, model, IDS) < 0.15
    if kind != "dense":
        assert [(w.kind, w.bonds) for w in find_weights(small) if w.linears] == [
            (w.kind, w.bonds) for w in find_weights(model) if w.linears
        ]
    for file in written(small):
        assert size - 4_500 < file.stat().st_size <= size
        assert_close(pympo.load(file).state_dict(), small.state_dict(), rtol=0, atol=0)
    assert_close(pympo.decompress(small)(IDS), small(IDS))


@pytest.mark.parametrize("kind", ["mpo", "network"])
def test_the_smallest_size_is_possible(kind):
    with pytest.raises(InputError, match="smallest possible size") as caught:
        pympo.compress(gpt(kind), size="1kB", calibration=[IDS])
    size = parse_size(str(caught.value).split()[-1].rstrip("."))
    small = shrink(gpt(kind), CompressionConfig(size=size), [IDS])
    assert all(file.stat().st_size <= size for file in written(small))


@pytest.mark.parametrize("kind", ["mpo", "network"])
def test_a_healed_model_is_better_and_no_larger(kind):
    model = gpt(kind)
    small = pympo.compress(model, size=7_000 + count_parameters(model) // 2, calibration=[IDS])
    sizes = [file.stat().st_size for file in written(small)]
    healed = pympo.heal(small, model, [IDS], steps=10)
    assert error(healed, model, IDS) < error(small, model, IDS)
    assert [file.stat().st_size for file in written(healed)] == sizes


@pytest.mark.parametrize("kind", ["mpo", "network"])
def test_rounded_cores_stay_packed_and_can_be_freed(kind):
    model = gpt(kind)
    small = pympo.compress(model, bits=4, calibration=[IDS])
    assert set(precisions(small)) == {4} and count_bytes(small) < 0.5 * count_bytes(model)
    assert count_parameters(small) == count_parameters(model)
    before = small(IDS)
    free = pympo.free_gauge(small)
    assert not precisions(free.blocks)
    assert_close(free(IDS), before, atol=1e-4, rtol=1e-4)


def test_a_network_is_rounded_whole_or_not_at_all():
    small = pympo.compress(gpt("network"), bits=8, targets="mlp.*", calibration=[IDS])
    assert not precisions(small)


@pytest.mark.parametrize("goal", [{"bits": 8}, {"size": "16kB"}])
def test_a_bond_combines_with_rounding(goal):
    model = pympo.decompress(gpt("mpo"))
    small = pympo.compress(model, chi=6, calibration=[IDS], **goal)
    layer = small.blocks[0].mlp.up
    assert isinstance(layer.form, RoundedMPO) and max(layer.bonds) == 6
    assert_close(pympo.to_matrix(layer.cores), layer.weight)
    assert error(small, model, IDS) < 0.05
    assert "embedding" in [row.name for row in small.compression_report]
    assert written(small)[0].stat().st_size <= 16_000


def test_rounded_cores_can_be_rounded_further():
    model = gpt("mpo")
    once = pympo.compress(model, bits=8, calibration=[IDS])
    twice = pympo.compress(once, bits=4, calibration=[IDS])
    assert set(precisions(twice)) == {4} and set(precisions(once)) == {8}
    assert error(twice, model, IDS) < 0.25


def test_a_size_leaves_what_is_no_target_exact():
    model = gpt("mpo")
    small = pympo.compress(
        model, size=count_bytes(model) - 2_000, targets="mlp.*", calibration=[IDS]
    )
    old, new = model.state_dict(), small.state_dict()
    assert precisions(small) and all(old[n].equal(new[n]) for n in old if ".mlp." not in n)


def test_a_table_of_cores_keeps_them_and_its_padding():
    table = nn.Sequential(pympo.MPOEmbedding(8_000, 64, chi=16, padding_idx=3))
    ids = torch.randint(8_000, (4, 256))
    small = pympo.compress(table, size="44kB", calibration=[ids])
    assert isinstance(small[0].form, RoundedMPO) and not small(torch.tensor([3])).any()
    assert error(small, table, ids) < 0.05


def test_calibration_lowers_the_error_of_rounded_cores():
    layer = nn.Sequential(pympo.MPOLinear(256, 256, 16, out_modes=(16, 16), in_modes=(16, 16)))
    strong = torch.kron(torch.randn(4, 16), torch.randn(4, 16))
    x = torch.randn(2_000, 16) @ strong + 0.1 * torch.randn(2_000, 256)
    calibrated, blind = (pympo.compress(layer, bits=4, calibration=c) for c in ([x], None))
    assert error(calibrated, layer, x) < 0.85 * error(blind, layer, x)


def test_balancing_changes_only_the_gauge():
    cores = [1e3 * torch.randn(1, 4, 4, 3), torch.randn(3, 2, 2, 5), 1e-3 * torch.randn(5, 4, 4, 1)]
    cores[0][..., 0] = 0  # a bond of lower rank than its size
    result = balanced(cores)
    assert_close(pympo.to_matrix(result), pympo.to_matrix(cores), atol=1e-4, rtol=1e-4)
    assert max(core.norm() for core in result) < 2 * min(core.norm() for core in result)


def test_a_bond_with_a_size_is_fitted_to_the_calibration():
    assert CompressArguments("model", chi=4, size="100kB").method == "als"
    assert CompressArguments("model", chi=4, bits=4).method == "als"
    assert CompressArguments("model", chi=4).method == "svd"


def test_the_layers_of_a_network_share_its_bytes():
    model = gpt("network")
    sizes = [weight.form.nbytes for weight in find_weights(model) if weight.form is not None]
    assert 0 < sum(sizes) < count_bytes(model)


def test_bits_alone_round_the_small_cores_of_any_model():
    model = nn.Sequential(*(pympo.MPOLinear(64, 64, chi=4) for _ in range(2)))
    small = pympo.compress(model, bits=4, calibration=[torch.randn(64, 64)])
    assert all(isinstance(part, Quantised) for layer in small for part in layer.form.parts)
