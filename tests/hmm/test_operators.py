"""The kernels among the rest of PyTorch: compiled, scripted, exported and transformed."""

import io

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad

from tests.helpers import Operators
from tests.hmm.problems import FUNCTIONS, problem, tensors
from torchepd import hmm


class Call(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, emissions, transitions, initial):
        return self.function(emissions, transitions, initial)


@pytest.mark.parametrize(
    ("name", "options"),
    [("likelihoods", ()), ("best_paths", ()), ("expectations", (False,)), ("beliefs", (True,))],
)
def test_opcheck(name, options):
    emissions, transitions, initial, lengths, final = problem(2, 5, 3)
    scores = [emissions.nan_to_num(), transitions, initial, final]
    arguments = (*(x.requires_grad_(name != "beliefs") for x in scores), lengths, *options)
    checks = ("test_schema", "test_autograd_registration", "test_faketensor")
    operator = getattr(torch.ops.torchepd, f"hmm_{name}")
    assert set(torch.library.opcheck(operator, arguments, test_utils=checks).values()) == {
        "SUCCESS"
    }


OPTIONS = {"likelihoods": [], "best_paths": [], "expectations": [True], "beliefs": [False]}


@pytest.mark.parametrize("name", [*OPTIONS, "slopes"])
def test_an_operator_called_with_wrong_shapes_says_so(name):
    fields = [torch.zeros(2, 5, 4), torch.zeros(4, 4), torch.zeros(4), torch.zeros(4)]
    arguments = [*fields, torch.tensor([5, 2]), *OPTIONS.get(name, fields[:1])]
    names = ["log_emissions", "log_transitions", "log_initial", "log_final", "lengths", "direction"]
    operator = getattr(torch.ops.torchepd, f"hmm_{name}")
    for at, (x, cause) in enumerate(zip(arguments, names, strict=False)):
        for wrong in (x[:1], x[None, None]) if torch.is_tensor(x) else ():
            with pytest.raises(ValueError, match=f"{cause} must" if at else "must"):
                operator(*arguments[:at], wrong, *arguments[at + 1 :])


def assert_same_values_and_gradients(one, other, emissions, transitions, *rest):
    inputs = emissions.requires_grad_(), transitions.requires_grad_()
    ours, theirs = one(*inputs, *rest), other(*inputs, *rest)
    torch.testing.assert_close(theirs, ours)
    weights = torch.rand_like(tensors(ours)[-1])
    slopes = [torch.autograd.grad(tensors(x)[-1], inputs, weights) for x in (ours, theirs)]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_compiles_as_one_graph(function):
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    assert_same_values_and_gradients(function, compiled, *problem(2, 9, 3))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_scripted_agrees_in_value_and_gradient(function):
    scripted = torch.jit.script(function)
    for shape in [(2, 5, 3), (3, 70, 11), (1, 300, 2)]:
        assert_same_values_and_gradients(function, scripted, *problem(*shape, forbid=0.1, seed=1))
    assert "torchepd::" not in str(scripted.inlined_graph)
    torch.jit.save(scripted, io.BytesIO())


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("function", FUNCTIONS)
def test_traces_and_exports_hold_none_of_our_operators(function):
    example, other = (problem(1, 4, 3, seed=seed)[:3] for seed in (0, 1))
    traced = torch.jit.trace(Call(function), example)
    exported = torch.export.export(Call(function), example).module()
    assert "torchepd::" not in str(traced.inlined_graph) and "ops.torchepd" not in exported.code
    for captured in (traced, exported):
        torch.testing.assert_close(captured(*other), function(*other))


def test_function_transforms_and_forward_mode():
    emissions, *model = problem(1, 8, 3)[:3]
    occupied = hmm.posteriors(emissions, *model)
    slopes = torch.func.grad(lambda x: hmm.forward(x, *model).sum())(emissions)
    torch.testing.assert_close(slopes, occupied)
    mapped = torch.vmap(lambda x: hmm.posteriors(x, *model))(torch.stack([emissions] * 2))
    torch.testing.assert_close(mapped[1], occupied)
    with forward_ad.dual_level():
        total = hmm.forward(forward_ad.make_dual(emissions, emissions), *model)
        torch.testing.assert_close(
            forward_ad.unpack_dual(total)[1][0], (occupied * emissions).sum()
        )


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_fake_tensors_of_any_shape_take_our_operator_and_the_same_few_others(function, kind):
    seen = []
    for rows, frames in [(1, 100), (2048, 10_000)]:
        with FakeTensorMode():
            args = [torch.zeros(shape, device=kind) for shape in [(rows, frames, 3), (3, 3), (3,)]]
            lengths = torch.full([rows], frames, device=kind)
            with Operators() as operators:
                result = function(*args, lengths)
        assert all(x.device.type == kind and len(x) == rows for x in tensors(result))
        seen.append([namespace for namespace, _ in operators.seen])
    assert seen[0] == seen[1] and seen[0].count("torchepd") == 1 and len(seen[0]) < 4
