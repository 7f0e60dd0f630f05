from math import prod

import pytest
import torch

from pympo.tensor.cost import CPU, GPU
from pympo.tensor.layout import Layout
from pympo.tensor.plan import LARGE_LIMITS, choose_sweep, sweeps


def plan(out_modes, in_modes, chi, rows, path="auto"):
    layout = Layout(prod(out_modes), prod(in_modes), out_modes, in_modes)
    cores = [torch.empty(shape) for shape in layout.core_shapes(layout.clamp(chi))]
    return choose_sweep(cores, torch.empty(()).expand(rows, prod(in_modes)), path, cached=False)


@pytest.mark.parametrize("rows", [0, 1, 256, 8192])
def test_wide_layer_with_a_small_bond_is_contracted_directly(rows):
    assert plan((64, 64), (64, 64), 4, rows) is not None


def test_many_rows_pay_for_building_the_matrix():
    assert plan((24, 32), (48, 64), 32, rows=1) is not None
    assert plan((24, 32), (48, 64), 32, rows=8192) is None


def test_a_gpu_saves_launches_where_a_cpu_saves_arithmetic():
    shapes = ((1, 24, 48, 4), (4, 32, 64, 1))
    on_cpu, on_gpu = (
        min(sweeps(shapes, 256, False, LARGE_LIMITS, model))[0]
        / model.dense_cost(shapes, 256, False, cached=False)
        for model in (CPU, GPU)
    )
    assert on_cpu < 0.5 and on_gpu > 2 * on_cpu


def test_forced_paths_override_the_costs():
    assert plan((24, 32), (48, 64), 32, 1, "dense") is None
    assert plan((24, 32), (48, 64), 32, 8192, "direct") is not None


def test_sweep_starts_from_the_end_that_shrinks_the_state():
    assert not plan((256, 4), (4, 256), 4, 64, "direct").mirrored
    assert plan((4, 256), (256, 4), 4, 64, "direct").mirrored


def test_cores_with_large_bonds_are_merged_for_many_rows():
    assert {step.tree for step in plan((8,) * 4, (8,) * 4, 32, 256).steps} == {(0, 1), (2, 3)}


def test_direct_path_never_merges_into_the_size_of_the_matrix():
    sweep = plan((1, 8, 16), (1, 8, 16), 48, 8192, "direct")
    assert all(step.m * step.k < 128 * 128 for step in sweep.steps)


def test_long_chains_have_a_plan():
    sweep = plan((2,) * 16, (2,) * 16, 8, 16)
    assert (sweep.outputs, sweep.inputs) == (2**16, 2**16)
