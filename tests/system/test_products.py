from functools import partial

import pytest
import torch
from torch import backends

from pympo.system import products
from pympo.system.products import fast_products, true_float32

CALLERS = {
    "nothing": lambda: None,
    "high": partial(torch.set_float32_matmul_precision, "high"),
    "medium": partial(torch.set_float32_matmul_precision, "medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "cuda": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "onednn": lambda: setattr(backends.mkldnn.matmul, "fp32_precision", "bf16"),
    "everywhere": lambda: setattr(backends, "fp32_precision", "tf32"),
    "no cudnn": lambda: setattr(backends.cudnn, "allow_tf32", False),
}


@pytest.fixture(params=CALLERS)
def caller(request):
    CALLERS[request.param]()
    yield request.param
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = True
    for setting in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
        setting.fp32_precision = "none"


def read_settings():
    getters = [
        torch.get_float32_matmul_precision,
        lambda: backends.cuda.matmul.allow_tf32,
        lambda: backends.cudnn.allow_tf32,
    ]
    values = []
    for getter in getters:
        try:
            values.append(getter())
        except RuntimeError:
            values.append("raises")
    each = backends.mkldnn.matmul, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
    return values + [setting.fp32_precision for setting in each]


@pytest.mark.parametrize("exact", [True, False])
def test_the_getters_work_inside_and_all_is_put_back(monkeypatch, caller, exact):
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    a, b = torch.randn(2, 200, 200)
    before = read_settings()
    with fast_products(exact=exact):
        assert "raises" not in read_settings()
        error = (a @ b - a.double() @ b.double()).abs().max()
    assert read_settings() == before
    assert error < (1e-3 if exact else 1)  # bfloat16 gives 0.1


@pytest.mark.parametrize("block", [true_float32, fast_products])
def test_no_tf32_reaches_a_gpu(monkeypatch, caller, block):
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    before = read_settings()
    with block():
        assert read_settings() == ["highest", False, False, *["ieee"] * 4]
    assert read_settings() == before


@pytest.mark.parametrize(("exact", "chosen"), [(True, "ieee"), (False, "bf16")])
def test_a_cpu_that_rounds_does_so_only_when_allowed(monkeypatch, exact, chosen):
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: True)
    monkeypatch.setattr(products, "_cpu_has_bfloat16", lambda: True)
    monkeypatch.setattr(products, "_onednn_is_exact", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    with fast_products(exact=exact):
        assert backends.mkldnn.matmul.fp32_precision == chosen
