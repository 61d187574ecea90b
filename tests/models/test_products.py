import pytest
import torch
from torch.nn import functional

from pipeline.models.layers import products
from tests.models.variants import assert_same_values_and_gradients

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this torch has no oneDNN")


@pytest.fixture(autouse=True)
def always_by_onednn(monkeypatch):
    monkeypatch.setattr(products, "_prefers_onednn", lambda: True)
    monkeypatch.setattr(products, "_LEAST_WORK", 0)


def numbers(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape))).requires_grad_()


@pytest.mark.parametrize("outputs", [1, 3, 9])
@pytest.mark.parametrize(
    "layout", [lambda x: x, lambda x: x[0], lambda x: x.mT, lambda x: x[:, ::2], lambda x: x[0, 0]]
)
def test_a_linear_map_by_onednn_equals_torchs(layout, outputs):
    x = numbers(4, 6, 6)
    weight = numbers(outputs, 12)
    bias = numbers(outputs)
    for part in (weight[:, :6], weight[:, :6].T.contiguous().T):
        ours = products.linear(layout(x), part, bias)
        stock = functional.linear(layout(x), part, bias)
        assert_same_values_and_gradients(ours, stock, [x, weight, bias], tolerance=1e-5)


@pytest.mark.parametrize("columns", [1, 7])
def test_an_added_product_by_onednn_equals_torchs(columns):
    inputs = [numbers(5, columns), numbers(5, 3), numbers(3, 7)]
    assert_same_values_and_gradients(
        products.add_product(*inputs), torch.addmm(*inputs), inputs, tolerance=1e-5
    )
