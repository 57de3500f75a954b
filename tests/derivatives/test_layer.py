"""The PyTorch layer: its gradients, its batches, and its items that fail."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from differencing import direction, value_of
from numpy.testing import assert_allclose
from test_derivatives_of_models import MODELS

import cvxpd
from cvxpd.backend.derivatives import batches, items

torch = pytest.importorskip("torch")
from cvxpd.torch import Layer  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::RuntimeWarning")


def tensor(values, **options):
    return torch.tensor(np.asarray(values), requires_grad=True, **options)


def polytope(**options):
    """The projection of a point onto G x <= h."""
    x, point, G, h = cp.Variable(3), cp.Parameter(3), cp.Parameter((4, 3)), cp.Parameter(4)
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [G @ x <= h]), [point, G, h], [x], **options)


def arguments(seed=0, count=3):
    rng = np.random.default_rng(seed)
    return [tensor(3 * rng.normal(size=(count, 3))), tensor(rng.normal(size=(4, 3))), tensor(rng.uniform(1, 2, 4))]


def interval(**options):
    x, lower, upper = cp.Variable(), cp.Parameter(), cp.Parameter()
    return Layer(cp.Problem(cp.Minimize(cp.square(x)), [lower <= x, x <= upper]), [lower, upper], [x], **options)


def test_gradcheck():
    assert torch.autograd.gradcheck(polytope(), arguments())
    assert torch.autograd.gradcheck(
        polytope(), [argument[0] if k == 0 else argument for k, argument in enumerate(arguments())]
    )


def test_gradcheck_with_cones_and_two_outputs():
    x, X, p, S = cp.Variable(2), cp.Variable((2, 2), PSD=True), cp.Parameter(2), cp.Parameter((2, 2), symmetric=True)
    cost = cp.norm(x - p) - cp.sum(cp.entr(x)) + cp.sum_squares(X - S)
    layer = Layer(cp.Problem(cp.Minimize(cost), [cp.diag(X) == x]), [p, S], [x, X])
    assert torch.autograd.gradcheck(layer, [tensor([[1.0, 2], [0.1, -1]]), tensor([[1.0, 2], [2, 0.5]])])


def test_gradcheck_of_a_geometric_program():
    x, a, b = cp.Variable(2, pos=True), cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    layer = Layer(cp.Problem(cp.Minimize(a @ x + 1 / cp.prod(x)), [x[0] <= b]), [a, b], [x], gp=True)
    assert torch.autograd.gradcheck(layer, [tensor([[1.0, 2], [9, 1]]), tensor(0.6)])


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("large_products", "operators")])
def test_a_batch_agrees_with_separate_solves(name):
    """Each Parameter is batched in one of two calls, and shared in the other."""
    rng = np.random.default_rng(0)
    problem = MODELS[name](rng)
    parameters, variables = problem.parameters(), problem.variables()
    layer, centres = Layer(problem, parameters, variables), [value_of(parameter) for parameter in parameters]
    for call in range(2):
        batched = [len(parameters) == 1 or k % 2 == call for k in range(len(parameters))]
        values = [
            tensor([centre + 0.01 * direction(parameter, rng) for _ in range(2)] if is_batched else centre)
            for parameter, centre, is_batched in zip(parameters, centres, batched)
        ]
        outputs = layer(*values)
        slopes = [torch.tensor(rng.standard_normal(output.shape)).to(output.dtype) for output in outputs]
        together = torch.autograd.grad(outputs, values, slopes)
        apart = [layer(*(value[item] if own else value for value, own in zip(values, batched))) for item in range(2)]
        stacked = [torch.stack(pair) for pair in zip(*apart)]
        for first, second in zip([*outputs, *together], [*stacked, *torch.autograd.grad(stacked, values, slopes)]):
            assert_allclose(first.detach(), second.detach(), atol=1e-5)
    assert all(np.array_equal(value_of(parameter), centre) for parameter, centre in zip(parameters, centres))


def test_it_agrees_with_solve_and_backward():
    problem = MODELS["complex_data"](np.random.default_rng(0))
    values = [tensor(parameter.value) for parameter in problem.parameters()]
    (output,) = Layer(problem, problem.parameters(), problem.variables())(*values)
    output.real.sum().backward()
    problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True)
    problem.backward()
    assert_allclose(output.detach(), problem.variables()[0].value, atol=1e-4)
    for parameter, value in zip(problem.parameters(), values):
        assert_allclose(value.grad, parameter.gradient, atol=1e-7)


def test_small_items_are_solved_in_one_run(monkeypatch):
    monkeypatch.delattr(items.Worker, "solve_one")
    (output,) = polytope()(*arguments(count=50))
    assert output.shape == (50, 3)


def test_threads_give_the_same_answers(monkeypatch):
    def results():
        values = arguments(count=9)
        (output,) = polytope()(*values)
        return [output.detach(), *torch.autograd.grad(output.square().sum(), values)]

    alone = results()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(batches, "THREAD_ENTRIES", 1)
    for first, second in zip(alone, results()):
        assert_allclose(first, second, atol=1e-7)


def test_each_item_starts_from_its_own_last_answer(monkeypatch):
    monkeypatch.setattr(batches, "STACK_ENTRIES", 1)
    layer, values = polytope(failed="nan"), arguments(count=6)
    layer(*values)
    layer(*values, solver_args={"max_iter": 2})
    assert set(layer.statuses) == {"optimal"}
    layer(*values, solver_args={"max_iter": 2}, warm_start=False)
    assert "user_limit" in layer.statuses


def test_several_calls_before_one_backward():
    layer, first, second = polytope(), arguments(0), arguments(1)
    expected = torch.autograd.grad(layer(*first)[0].square().sum(), first)
    loss = layer(*first)[0].square().sum() + layer(*second)[0].sum()
    with torch.no_grad():
        first[1].zero_()  # Nor does a later change of an argument matter.
    loss.backward()
    for argument, gradient in zip(first, expected):
        assert_allclose(argument.grad, gradient, atol=1e-8)


def test_shapes_and_types():
    layer, (point, G, h) = polytope(), arguments()
    assert layer(point[0], G, h)[0].shape == (3,) and layer.statuses == ["optimal"]
    assert layer(point[:1], G, h)[0].shape == (1, 3)
    assert layer(point[:0], G, h)[0].shape == (0, 3) and layer.statuses == []
    single = tensor(point.detach(), dtype=torch.float32)
    (output,) = layer(single, G.detach().float(), torch.ones(4, dtype=torch.int64))
    output.sum().backward()
    assert output.dtype == single.grad.dtype == torch.float32


def test_an_item_that_fails_is_named():
    layer = interval()
    with pytest.raises(cp.SolverError, match=r"Item 1 .* infeasible"):
        layer(tensor([1.0, 3, -1]), tensor(2.0))
    assert layer.statuses == ["optimal", "infeasible", "optimal"]


def test_an_item_that_fails_may_give_nan_and_no_gradient():
    lower, upper = tensor([1.0, 3, -1]), tensor(2.0)
    (output,) = interval(failed="nan")(lower, upper)
    assert_allclose(output.detach(), [1, np.nan, 0], atol=1e-9)
    output.square().sum().backward()
    assert_allclose(lower.grad, [2, 0, 0], atol=1e-9)
    assert_allclose(upper.grad, 0, atol=1e-9)


def test_a_slope_that_is_not_finite_is_passed_on():
    lower, upper = tensor([1.0, 1.5]), tensor(2.0)
    interval()(lower, upper)[0].backward(torch.tensor([1.0, np.inf]))
    assert_allclose(lower.grad, [1, np.nan])
    assert upper.grad.isnan()


def test_a_kink_is_reported():
    (output,) = interval()(tensor([1.0, 0.0]), tensor(2.0))
    with pytest.warns(UserWarning, match="kink"):
        output.sum().backward()


def test_second_derivatives_are_refused():
    values = arguments()
    (gradient,) = torch.autograd.grad(polytope()(*values)[0].sum(), values[1], create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        (gradient.sum() + values[1].sum()).backward()


def test_bad_arguments():
    layer, (point, G, h) = polytope(), arguments()
    for values, error, message in [
        ((point, G), ValueError, "each of 3"),
        ((point, G, np.ones(4)), TypeError, "torch.Tensor"),
        ((point, G.T, h), ValueError, "shape"),
        ((point, G, h.expand(2, 4)), ValueError, r"sizes \[2, 3\]"),
        ((point * torch.tensor([[1], [np.nan], [1]]), G, h), ValueError, "item 1 has NaN"),
        ((point, G * np.inf, h), ValueError, "Inf"),
    ]:
        with pytest.raises(error, match=message):
            layer(*values)
    x, weight = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(weight * cp.square(x - 1)))
    with pytest.raises(ValueError, match="negative"):
        Layer(problem, [weight], [x])(tensor(-1.0))
    for parameters, variables, options in [
        ([], [x], {}),
        ([weight], [cp.Variable()], {}),
        ([weight], [x], {"failed": "skip"}),
        ([weight], [x], {"tolerance": 1}),
    ]:
        with pytest.raises(ValueError):
            Layer(problem, parameters, variables, **options)
    with pytest.raises(cp.DCPError):
        Layer(cp.Problem(cp.Maximize(weight * cp.square(x))), [weight], [x])
    assert weight.value is None and x.value is None


def test_a_layer_can_be_copied_and_saved():
    layer, values = polytope(), arguments()
    (expected,) = layer(*values)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_allclose(other(*values)[0].detach(), expected.detach(), atol=1e-9)


def test_importing_cvxpd_does_not_import_pytorch():
    subprocess.run([sys.executable, "-c", "import sys, cvxpd; assert 'torch' not in sys.modules"], check=True)


def test_outputs_keep_their_bounds_exactly():
    x, scores = cp.Variable(8, nonneg=True), cp.Parameter(8)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [cp.sum(x) == 1]), [scores], [x])
    assert layer(tensor(np.random.default_rng(0).standard_normal((20, 8))))[0].min() == 0


@pytest.mark.parametrize(("data", "slopes"), [(10, 0), (0, 14)])
def test_a_small_item_is_not_lost_beside_a_large_one(data, slopes):
    x, point = cp.Variable(4), cp.Parameter(4)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x[1:]) <= x[0]]), [point], [x])
    points = tensor(np.logspace(0, data, 5)[:, None] * [0.5, 1, -2, 1])
    factors = torch.tensor(np.logspace(-slopes, 0, 5)[:, None])
    (layer(points)[0][:, 1:2] * factors).sum().backward()
    assert_allclose(points.grad / factors, points.grad[-1].expand(5, 4), rtol=1e-7)
