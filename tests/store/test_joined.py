"""Many tensors stored as two."""

import pytest
import torch
from torch.testing import assert_close

from pympo.store.container import DTYPES
from pympo.store.joined import BYTES, INDEX, join, split

NAMES = {dtype: name for name, dtype in DTYPES.items()}
TENSORS = {
    "odd bytes": torch.arange(3, dtype=torch.uint8),
    "exact": torch.tensor([1.5, -0.25], dtype=torch.float64),
    "inexact": torch.tensor([0.1, 1.0]),
    "empty": torch.zeros(0),
    "scalar": torch.tensor(0.5),
    "matrix": torch.arange(6).view(2, 3),
}


def test_they_come_back_exactly_and_only_exact_vectors_are_halved():
    joined = join(TENSORS, NAMES)
    assert len(joined[BYTES]) == 3 + 2 * 2 + 2 * 4 + 4 + 6 * 8
    assert_close(split(joined, DTYPES), TENSORS, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("part", "spoil", "message"),
    [
        (BYTES, lambda t: t[:-1], "ends before 'matrix'"),
        (BYTES, lambda t: t.repeat(2), "follow its last tensor"),
        (INDEX, lambda t: t[1:], "cannot be expanded"),
    ],
)
def test_an_index_that_does_not_describe_the_bytes_is_refused(part, spoil, message):
    joined = join(TENSORS, NAMES)
    with pytest.raises(ValueError, match=message):
        split(joined | {part: spoil(joined[part])}, DTYPES)
