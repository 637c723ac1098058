"""The peers written here against independent references, and methods with a state of their own."""

import pytest
import torch
from botorch.acquisition import ExpectedImprovement, qExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Levy

from benchmarks.harness import methods, turbo
from benchmarks.harness.loop import Case, Setup, final_gap, run_loop
from benchmarks.harness.qaei import nested_maximum, qLogApproximateEI
from benchmarks.harness.standalone import OptimizerSearch, product
from benchmarks.problems import Data, Task, make_task
from botorch_qhsri import Optimizer
from botorch_qhsri._study.compare.methods import Standalone

pytestmark = pytest.mark.filterwarnings("ignore:.*known numerical issues")


def uniform(*shape):
    return torch.rand(*shape, dtype=torch.float64)


@pytest.fixture
def model():
    X = uniform(12, 4)
    return SingleTaskGP(X, (3 * X).sin().sum(-1, keepdim=True)).eval()


@pytest.mark.slow
@pytest.mark.parametrize(("q", "tolerance"), [(1, 0.01), (6, 0.06)])
def test_nested_maxima_have_the_moments_of_sampled_ones(q, tolerance):
    mean, root = uniform(q), uniform(q, q) - 0.3
    draws = mean + torch.randn(400_000, q, dtype=torch.float64) @ root.T
    sampled = torch.cat([draws.amax(-1, keepdim=True).relu(), draws], -1)
    top = nested_maximum(mean, root @ root.T)
    assert top.mean.item() == pytest.approx(sampled[:, 0].mean().item(), abs=tolerance)
    moments = torch.cat([top.variance[None], top.weights @ root @ root.T])
    torch.testing.assert_close(moments, sampled.T.cov()[0], atol=tolerance, rtol=0)


def test_qaei_is_ei_for_one_point_and_follows_monte_carlo_qei(model):
    best = model.posterior(model.train_inputs[0]).mean.max().detach()
    ours, X = qLogApproximateEI(model, best), uniform(40, 8, 4)
    torch.testing.assert_close(ours(X[:, :1]).exp(), ExpectedImprovement(model, best)(X[:, :1]))
    sampler = SobolQMCNormalSampler(torch.Size([4096]))
    errors = (ours(X).exp() / qExpectedImprovement(model, best, sampler)(X) - 1).abs()
    assert errors.median() < 0.08
    assert errors.max() < 0.25


def test_qaei_with_pending_points_is_that_of_the_whole_batch(model):
    ours, X = qLogApproximateEI(model, torch.tensor(3.0)), uniform(5, 4)
    whole = ours(X)
    ours.set_X_pending(X[:3])
    torch.testing.assert_close(ours(X[3:]), whole)
    assert torch.autograd.gradcheck(ours, X[3:].clone().requires_grad_())


def test_top_ei_takes_the_largest_expected_improvements(barrel):
    def check(step):
        values = ExpectedImprovement(step.model, step.Y.max())(step.choices[:, None])
        batch = methods.top_ei(step)
        assert torch.equal(batch, step.choices[values.argsort(descending=True)[:3]])
        return batch

    case = Case("barrel", "top-ei", 3, 1, initial=6)
    assert run_loop(case, 0, Setup(data=Data(barrel=barrel)), check)["trace"]["unique"] == [6, 9]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "q", "batches"), [("cma", 10, 15), ("tpe", 8, 12), ("turbo", 20, 6), ("qaei", 2, 3)]
)
def test_a_peer_beats_sobol_from_the_same_start_and_repeats_from_its_seed(name, q, batches):
    ours, blind = (run_loop(Case("bbob10-f1", m, q, batches, 30), 0) for m in (name, "sobol"))
    assert ours["trace"]["evaluated"][0] == blind["trace"]["evaluated"][0]
    assert ours["trace"]["evaluations"] == blind["trace"]["evaluations"]
    assert final_gap(ours) < 0.6 * final_gap(blind)
    again = run_loop(Case("bbob10-f1", name, q, 2, 30), 0)
    assert again["trace"]["evaluated"] == ours["trace"]["evaluated"][:3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed")  # rounding decides if BoTorch retries
def test_warped_qlogei_gets_its_model_and_incumbent_in_one_space():
    search = methods.OnWarpedModel(Task(Levy(2)), 2, 0, uniform(0), methods.qlogei)
    X = uniform(40, 2)
    Y = -(30 * (X - 0.4).square().sum(-1, keepdim=True)).exp()
    search.tell(X, Y)
    assert search.ask().shape == (2, 2)
    search.choose = lambda step: step
    step = search.ask()
    assert torch.equal(step.Y.argsort(0), Y.argsort(0))
    assert step.Y.std() < 1e-3 * Y.std()
    best = Y[:, 0].topk(10).indices
    assert (step.model.posterior(X[best]).mean - step.Y[best]).abs().max() < 0.1 * step.Y.std()


def test_turbos_region_grows_shrinks_and_restarts():
    search = turbo.TurboSearch(Task(Levy(4)), 2, 0, uniform(0))
    lengths = []
    for value in [0, 1, 2, 3, -1, -1, -1, -1]:  # d / q = 2 failures halve it
        search.tell(uniform(2, 4), uniform(2, 1) + value)
        lengths.append(search.length)
    assert lengths == [0.8, 0.8, 0.8, 1.6, 1.6, 0.8, 0.8, 0.4]
    search.length = 0.01
    batch, centre = search.ask(), search.X[search.Y.argmax()]
    assert (2 * (batch - centre).abs()).prod(-1).max() <= 0.01**4
    assert len(batch.unique(dim=0)) == 2
    for _ in range(2):
        search.tell(batch, -uniform(2, 1))
    assert (search.length, len(search.X), search.ask().shape) == (0.8, 0, (2, 4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model predicts held-out runs")  # from so few, it may not
@pytest.mark.parametrize("initial", [None, 0])
def test_the_product_is_told_everything_and_judged_by_its_own_best(initial):
    made = []

    def kept(*arguments):
        made.append(OptimizerSearch(*arguments))
        return made[0]

    case = Case("noisy-branin", "qhsri", 30, 3, initial)
    trace = run_loop(case, 0, method=Standalone(kept))["trace"]
    optimizer = made[0].optimizer
    assert len(optimizer.X) == trace["evaluations"][-1] == 90 + 50 * (initial is None)
    X, Y = optimizer.best()
    assert trace["predicted"][-1] == Y.item()
    assert trace["estimated"][-1] == make_task("noisy-branin").evaluate(X, noise=False).item()
    if initial == 0:
        own = Optimizer(optimizer.bounds, noisy=True, seed=0).ask(30)
        assert torch.equal(optimizer.X[:30], own)


@pytest.mark.filterwarnings("ignore:The model predicts held-out")  # single runs are mostly noise
def test_keywords_reach_the_optimizer():
    case = Case("noisy-branin", "qhsri-distinct", 40, 2, initial=0)
    assert run_loop(case, 0)["trace"]["unique"] == [0, 40, 80]
    with pytest.raises(ValueError, match="kernel"):
        run_loop(case, 0, method=product(kernel="none such"))
