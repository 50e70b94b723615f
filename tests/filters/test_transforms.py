"""The PyTorch path under export, compile and vmap, and on the meta device."""

import pytest
import torch
from torch.testing import assert_close

from torchchan.filters import Gaussian, HInfinityFilter, KalmanFilter


class Means(torch.nn.Module):
    def __init__(self, inner, backend="auto"):
        super().__init__()
        self.inner, self.backend = inner, backend

    def forward(self, y, H, noise):
        out = self.inner(y, H, noise, backend=self.backend)
        return out.mean, out.variance, out.log_likelihood


@pytest.mark.parametrize("entries", [1, 2])
@pytest.mark.parametrize("trainable", [False, True])
def test_vmap_and_meta(draw, kind, entries, trainable):
    case = draw(batch=(3,), steps=3, entries=entries)
    model, call = Means(case.build(kind, trainable=trainable)), (case.y, case.H, case.noise)
    expected = model(*call)
    assert_close(torch.vmap(model)(*call), expected)
    shapes = model.to("meta")(*(x.to("meta") for x in call))
    assert [(x.shape, x.dtype) for x in shapes] == [(x.shape, x.dtype) for x in expected]


@pytest.mark.parametrize("kind", ["imm", "smoother"])
def test_an_exported_filter_works_on_other_values(draw, kind):
    case, other = (draw(batch=(2,), steps=2, seed=seed) for seed in (0, 1))
    model = Means(case.build(kind))
    exported = torch.export.export(model, (case.y, case.H, case.noise)).module()
    call = other.y, other.H, other.noise * (torch.arange(2) > 0)
    assert_close(exported(*call), model(*call))


def test_the_torch_backend_compiles_whole(draw):
    case = draw(steps=2)
    model = Means(case.build("imm"), "torch")
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    assert_close(compiled(case.y, case.H, 0.1), model(case.y, case.H, 0.1))


def test_under_vmap_an_infeasible_theta_spoils_only_its_own_item():
    hinf = HInfinityFilter(0.9 * torch.eye(1), 0.19 * torch.eye(1), 3.0)
    y, H, noise = torch.ones(1, 1), torch.ones(1, 1), torch.tensor([0.1, 10.0])
    means = torch.vmap(lambda level: hinf(y, H, level).mean)(noise)
    assert_close(means[0], hinf(y, H, 0.1).mean)
    assert means[1].isnan().all()


def test_under_vmap_exact_observations_stay_finite():
    still = KalmanFilter(torch.eye(1), torch.zeros(1, 1))
    start = Gaussian(torch.zeros(1), torch.ones(1, 1))
    out = torch.vmap(lambda y: still(y, torch.ones(1, 1), 0.0, start).mean)(torch.ones(2, 3, 1))
    assert_close(out, torch.ones(2, 3, 1, dtype=torch.complex64))
