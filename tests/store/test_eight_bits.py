from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.nn.formats.decoding import from_eight_bits
from pympo.store.container import pack
from pympo.store.eight_bits import to_eight_bits


def rounded(weight):
    return from_eight_bits(*to_eight_bits(weight), weight.dtype)


@pytest.mark.parametrize("shape", [(300, 70), (5, 333), (1, 90, 1, 7), (7, 1, 90, 1), (3, 8, 9, 4)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
def test_the_error_is_that_of_8_bits(shape, dtype):
    weight = torch.randn(shape[::-1]).permute(*reversed(range(len(shape)))).to(dtype)
    before = weight.clone()
    assert_close(rounded(weight), before, rtol=0, atol=0.025)
    assert torch.equal(weight, before)


@pytest.mark.parametrize("turn", [torch.clone, torch.t])
def test_odd_channels_keep_their_own_precision(turn):
    weight = torch.randn(1000, 100)
    weight[:, 0], weight[:, 1], weight[:, 2] = 2 + weight[:, 0] / 200, 50 * weight[:, 1], 0
    error = turn(rounded(turn(weight))) - weight
    assert (error.std(0) <= 0.015 * weight.std(0)).all()


def test_what_stays_exact():
    infinite = torch.ones(30, 30).tril().log()
    for tensor in (torch.randn(999), torch.randn(1, 999, 1), torch.ones(30, 30).int(), infinite):
        assert to_eight_bits(tensor) is None


def test_a_model_takes_a_quarter_of_the_bytes():
    model = pympo.PicoGPT(pympo.GPTConfig(2, width=192, layers=1), "ab")
    pympo.save(model, "whole")
    pympo.save(model, "small", bits=8)
    assert Path("small").stat().st_size < 0.275 * Path("whole").stat().st_size
    loaded, tokens = pympo.load("small"), torch.randint(2, (1, 9))
    assert_close(loaded(tokens), model(tokens), rtol=0, atol=0.005)
    with pytest.raises(pympo.InputError, match="can only be 8"):
        pympo.save(model, "other", bits=4)


def test_the_coefficients_of_bands_stay_exact():
    small = pympo.compress(torch.nn.Embedding(5_000, 64), budget=0.5)
    stored, _ = pack(small.state_dict(keep_vars=True), {}, bits=8)
    assert stored["form.bands.2.basis/codes"].dtype == torch.int8
    assert torch.equal(stored["form.bands.2.coefficients"], small.form.bands[2].coefficients)
