from math import prod

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pympo import InputError
from pympo.tensor.layout import choose_layout


@pytest.mark.parametrize(
    ("shape", "parameters"),
    [((128, 128), 2560), ((512, 128), 2816), ((128, 512), 2816), ((65, 128), 1984)],
)
def test_paper_layouts_at_chi_8(shape, parameters):
    layout = choose_layout(*shape)
    assert sum(map(prod, layout.core_shapes(layout.clamp(8)))) == parameters


@given(st.integers(1, 60_000), st.integers(1, 60_000))
def test_any_shape_is_balanced_with_little_padding(rows, columns):
    layout = choose_layout(rows, columns)
    for size, modes in ((rows, layout.out_modes), (columns, layout.in_modes)):
        assert size <= prod(modes) <= 1.15 * size + 4
        assert max(modes) <= 4 * min(modes)


def test_one_side_sets_the_number_of_sites():
    assert choose_layout(16, 81, out_modes=(2, 2, 2, 2)).in_modes == (3, 3, 3, 3)


def test_a_small_bond_limits_its_neighbour():
    assert choose_layout(8, 8, (2, 2, 2), (2, 1, 4)).clamp([1, 99]) == (1, 2)


@pytest.mark.parametrize("chi", [0, -1, 2.5, True, None, "4", [2, 2], [0]])
def test_bad_chi(chi):
    with pytest.raises(InputError, match="chi"):
        choose_layout(16, 16).clamp(chi)


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        (((2, 2), (4, 4)), "at least 16"),
        (((16,), (4, 4)), "same length"),
        (((-4, -4), (4, 4)), "from 1 up"),
    ],
)
def test_bad_modes(modes, message):
    with pytest.raises(InputError, match=message):
        choose_layout(16, 16, *modes)
