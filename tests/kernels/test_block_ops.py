import pytest
import torch
from arm_emulator import emulate
from kernel_support import before_a_guard_page

from anyprec_quant.kernels.codegen.targets import supported_targets
from anyprec_quant.kernels.ops.block_ops import BlockOpArguments, block_op
from anyprec_quant.kernels.ops.dense import DenseArguments, dense_matmul
from anyprec_quant.source.model.devices import default_target


@pytest.mark.parametrize("target", dict.fromkeys([*supported_targets(), "neon"]))
def test_each_op_against_torch(target, monkeypatch):
    if target not in supported_targets():
        emulate(monkeypatch)
    values, first, second = (
        3 * torch.randn(3, 48, generator=torch.Generator().manual_seed(0))
    ).bfloat16()
    values[:4] = torch.tensor([200, -200, 0, -20])
    x, a, b = (tensor.double() for tensor in (values, first, second))
    expected = {
        "norm": 4 * x / (x.square().mean() + 0.5).sqrt() * (a + 1),
        "rope": torch.cat([x[:32] * a[:32] + torch.cat([-x[16:32], x[:16]]) * b[:32], x[32:]]),
        "silu_gate": torch.nn.functional.silu(x) * a,
        "gelu_gate": torch.nn.functional.gelu(x, approximate="tanh") * a,
        "sigmoid_gate": x.sigmoid() * a,
        "add": 4 * (x + 0.25 * a),
        "soft_cap": 4 * (x / 4).tanh(),
    }
    for name, exact in expected.items():
        out = values.repeat(2, 3, 1)  # The third segment of each token is left alone.
        arguments = BlockOpArguments(
            values=out.data_ptr(),
            out=out.data_ptr(),
            operand=first.data_ptr(),
            sines=second.data_ptr(),
            length=48,
            segments=2,
            tokens=2,
            values_stride=144,
            out_stride=144,
            rotated=32,
            epsilon=0.5,
            offset=1.0,
            operand_scale=0.25,
            scale=4.0,
        )
        block_op(target, name, arguments).run()
        wanted = torch.stack([exact, exact, x]).expand(2, -1, -1)
        torch.testing.assert_close(out.double(), wanted, rtol=2**-8, atol=1e-12)


def test_a_dense_matmul_against_torch():
    random = torch.Generator().manual_seed(0)
    inputs, weights = (torch.randn(rows, 40, generator=random).bfloat16() for rows in (3, 21))
    out = before_a_guard_page(torch.zeros(3, 21, dtype=torch.bfloat16))
    weights = before_a_guard_page(weights)
    pointers = (each.data_ptr() for each in (inputs, weights, out))
    dense_matmul(default_target(), DenseArguments(*pointers, 3, 21, 40, 0, 1)).run()
    expected = inputs.double() @ weights.double().T
    torch.testing.assert_close(out.double(), expected, rtol=2**-8, atol=1e-5)
