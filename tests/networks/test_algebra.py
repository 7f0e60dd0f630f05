"""Networks on plain tensors: their description, contraction, SVD and fit."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import pympo
from pympo import InputError, Network
from pympo.tensor.networks.description import NETWORKS
from pympo.tensor.networks.fitting import fit
from pympo.tensor.networks.wiring import Wiring

FORMULAS = {
    "shared": lambda M, left, right: (left[:, :, None] * M * right[:, None, :])[:, None],
    "chain": lambda *nodes: torch.einsum("brm,moi->broi", *nodes),
    "tree": lambda *nodes: torch.einsum("brt,txy,oix,pjy->bropij", *nodes),
    "repeated": lambda M: M.expand(3, 1, -1, -1),
}


def wiring_of(name, chi=2, rows=6, columns=4):
    network = NETWORKS[name]
    shape = 3, 2 if network.is_tiled else 1, rows, columns
    return Wiring.of(network, shape, chi if network.has_chi else None)


def random_nodes(wiring):
    return [torch.randn(shape, dtype=torch.float64) for shape in wiring.shapes]


@pytest.mark.parametrize("name", NETWORKS)
def test_the_whole_and_a_part_follow_the_formula(name):
    wiring = wiring_of(name)
    nodes = random_nodes(wiring)
    expected = FORMULAS[name](*nodes).reshape(wiring.shape)
    assert_close(wiring.contract(nodes), expected)
    assert_close(wiring.contract(nodes, block=range(1, 2), role=range(1)), expected[1:2, :1])


@pytest.mark.parametrize("name", NETWORKS)
def test_fitting_recovers_what_the_network_can_give(name):
    wiring = wiring_of(name)
    W = wiring.contract([node + 3 for node in random_nodes(wiring)])
    assert (wiring.contract(fit(wiring, W)) - W).norm() < 0.01 * W.norm()


@pytest.mark.parametrize("name", NETWORKS)
def test_fitting_zeros_gives_zeros(name):
    wiring = wiring_of(name)
    W = torch.zeros(wiring.shape, dtype=torch.float64)
    assert_close(wiring.contract(fit(wiring, W)), W, atol=1e-5, rtol=0)


@given(
    st.integers(1, 13), st.integers(1, 13), st.integers(1, 9), st.sampled_from(["tree", "chain"])
)
def test_the_error_lies_between_one_bonds_loss_and_the_bound(rows, columns, chi, name):
    W = torch.randn(2, 3, rows, columns, dtype=torch.float64)
    tree = pympo.tree_svd(W, chi, name)
    error = (W - tree.approximation).norm()
    assert error <= tree.error_bound + 1e-9
    if rows == columns == 9:  # no padding takes a part of the error
        assert error >= max(s[chi:].norm() for s in tree.singular_values.values()) - 1e-9


def test_large_bonds_are_exact_and_a_leaf_is_orthonormal():
    W = torch.randn(2, 3, 6, 4, dtype=torch.float64)
    tree = pympo.tree_svd(W, chi=100)
    assert_close(tree.approximation, W)
    leaf = tree.nodes["fine"].flatten(0, 1)
    assert_close(leaf.T @ leaf, torch.eye(leaf.shape[1], dtype=torch.float64))


def test_a_chain_within_one_matrix_is_tt_svd():
    mpo = Network({"c": "o3 i3 y", "b": "x o2 i2 y", "a": "o1 i1 x"}, "o1 o2 o3", "i1 i2 i3")
    W = torch.randn(27, 8, dtype=torch.float64)
    tree, train = pympo.tree_svd(W, 3, mpo), pympo.decompose(W, (3, 3, 3), (2, 2, 2), chi=3)
    assert_close(tree.approximation, pympo.to_matrix(train.cores))
    assert tree.error_bound == pytest.approx(train.error_bound)


def test_the_bound_of_a_repeated_matrix_is_the_spread_of_the_blocks():
    W = torch.randn(3, 4, 5, dtype=torch.float64)
    tree = pympo.tree_svd(W, network="repeated")
    assert tree.error_bound == pytest.approx(float((W - W.mean(0)).norm()))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nodes": ["row column"]}, "dictionaries"),
        ({"nodes": {"a": ["row", "column"]}}, "one string"),
        ({"nodes": {"a": "row,column"}}, "separate by spaces"),
        ({"nodes": {}}, "no node has the index 'row'"),
        ({"nodes": {"a": "row column x"}}, "'x' is on one node only"),
        ({"nodes": {"a": "row row column"}}, "twice"),
        ({"nodes": {"a": "block row column"}}, "name it in stack"),
        ({"nodes": {"a": "row column"}, "stack": "role"}, "stack is"),
        ({"nodes": {"a": "row column"}, "bonds": {"x": 2}}, "'x' is no bond"),
        ({"nodes": {"a": "row x", "b": "x column"}, "bonds": {"x": 0}}, "whole size"),
        ({"nodes": {"a": "row column"}, "rates": {"a": float("nan")}}, "positive"),
        ({"nodes": {"a": "row column"}, "gains": "b"}, "'b' is no node"),
        ({"nodes": {"a": "row column"}, "gains": "a"}, "every node is a gain"),
    ],
)
def test_a_wrong_description_is_explained(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Network(**arguments)


@pytest.mark.parametrize(
    ("W", "arguments", "cause"),
    [
        (torch.ones(4, 4), {"chi": 2}, r"give \(block, role, out, in\)"),
        (torch.ones(2, 2, 4, 4), {}, "needs a bond size"),
        ([torch.ones(4, 4)], {}, "torch.stack"),
        (torch.ones(2, 4, 4), {"network": "shared"}, "no SVD"),
        (torch.ones(2, 4, 4), {"network": "ring"}, "shared, chain, tree, repeated"),
        (torch.full((2, 2, 4, 4), torch.nan), {"chi": 2}, "finite|NaN"),
    ],
)
def test_what_has_no_tree_svd_is_explained(W, arguments, cause):
    with pytest.raises(InputError, match=cause):
        pympo.tree_svd(W, **arguments)
