import numpy as np
import optax
import pytest

import svrg_optax as svrg

torch = pytest.importorskip("torch")
timm_optim = pytest.importorskip("timm.optim")


@pytest.mark.parametrize("scale", [0.01, 10.0], ids=["unclipped", "clipped"])
def test_mars_follows_timm_s(scale):
    """timm leaves its first step uncorrected, so that step has a gradient of 0 here."""
    rng = np.random.default_rng(0)
    params, grads = rng.standard_normal((5, 4), "f4"), scale * rng.standard_normal((20, 5, 4), "f4")
    grads[0] = 0
    theirs = torch.nn.Parameter(torch.tensor(params))
    optimizer = timm_optim.Mars([theirs], lr=0.01, betas=(0.95, 0.99), weight_decay=0.1)
    tx = optax.chain(svrg.mars(), optax.adamw(0.01, b1=0.95, b2=0.99, weight_decay=0.1))
    state = tx.init(params)
    for grad in grads:
        theirs.grad = torch.tensor(grad)
        optimizer.step()
        updates, state = tx.update(grad, state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(params, theirs.detach().numpy(), atol=2e-6)
