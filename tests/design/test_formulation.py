"""Objectives and constraints on a named response, against derivatives worked out by hand."""

import pytest
import torch

from torch_homo.design._driver.evaluation import entries_of, evaluate
from torch_homo.design._driver.formulation import Formulation
from torch_homo.design._driver.problem import LATER
from torch_homo.physics._response import Response

C, K = torch.arange(1.0, 37).view(6, 6), torch.arange(101.0, 110).view(3, 3)
BOTH = Response(stiffness=C, conductivity=K)


def formulation(**given):
    defaults = dict.fromkeys(("target", "physics", "symmetry", "isotropic"))
    defaults |= {"objective": "bulk", "constraints": (), **LATER}
    return Formulation(defaults | given, young=1.0, staged=True)


def test_a_response_maps_only_what_was_solved():
    doubled = Response(conductivity=K).map(lambda matrix: 2 * matrix)
    assert (doubled.stiffness, doubled.expansion) == (None, None)
    assert list(doubled.solved) == ["conductivity"]
    assert torch.equal(doubled.conductivity, 2 * K)


@pytest.mark.parametrize(
    ("physics", "functions", "values"),
    [
        ("elasticity", [lambda C, step: C[0, 1] + step, lambda C: C[1, 0]], [2 + 5, 7]),
        ("conduction", [lambda k, step: k[0, 1] + step, lambda k: k[1, 0]], [102 + 5, 104]),
        ("both", [lambda C, k, step: C[0, 1] * step, lambda C, k: k[1, 0] - C[0, 0]], [10, 103]),
    ],
)
def test_a_users_functions_get_the_matrices_of_the_physics(physics, functions, values):
    stated = formulation(physics=physics, objective=functions[0], constraints=functions)
    assert evaluate(stated, [BOTH], 5).values.tolist() == [values[0], *values]


def test_gradients_and_scales_cover_both_quantities():
    stated = formulation(physics="both", objective=lambda C, k, _: C[0, 1] * k[2, 2])
    found = evaluate(stated, [BOTH], 0)
    by_C, by_k = torch.zeros(6, 6), torch.zeros(3, 3)
    by_C[0, 1], by_k[2, 2] = 109, 2
    assert torch.equal(found.gradients[0], entries_of([Response(by_C, by_k)]))
    assert found.scales.tolist() == [2 * 2 * 109]


@pytest.mark.parametrize("size", [6, 3])
def test_a_target_is_compared_with_its_own_quantity(size):
    response = Response(stiffness=2 * torch.eye(6), conductivity=4 * torch.eye(3))
    found = evaluate(formulation(target=torch.eye(size), physics="both"), [response], 0)
    assert found.objective == pytest.approx({6: 1, 3: 9}[size])
