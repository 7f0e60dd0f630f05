import pytest
import torch

from pympo.system import products
from pympo.system.products import fast_products

pytestmark = pytest.mark.skipif(
    not hasattr(torch.backends.mkldnn, "matmul"), reason="this torch cannot choose the library"
)


@pytest.mark.parametrize("theirs", ["none", "ieee", "bf16"])
def test_exact_products_whatever_the_caller_has_set(monkeypatch, theirs):
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: True)
    a, b = torch.randn(2, 200, 200)
    with products._float32_precision(theirs):
        with fast_products():
            error = (a @ b - a.double() @ b.double()).abs().max()
        assert torch.backends.mkldnn.matmul.fp32_precision == theirs
    assert error < 1e-3  # bfloat16 would give 0.1


@pytest.mark.parametrize(("exact", "chosen"), [(True, "ieee"), (False, "bf16")])
def test_a_cpu_that_rounds_does_so_only_when_allowed(monkeypatch, exact, chosen):
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: True)
    monkeypatch.setattr(products, "_cpu_has_bfloat16", lambda: True)
    monkeypatch.setattr(products, "_onednn_is_exact", lambda: False)
    with fast_products(exact=exact):
        assert torch.backends.mkldnn.matmul.fp32_precision == chosen
