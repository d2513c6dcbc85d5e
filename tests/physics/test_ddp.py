"""DistributedDataParallel through a solve, with the model and the loop of examples/ddp.py."""

import runpy
import sys
from pathlib import Path
from unittest import mock

import torch

from support.ranks import run

EXAMPLES = Path(__file__).parents[2] / "examples"


def trained(_):
    """The gradients of each step. Two ranks get two cells and one."""
    with mock.patch.object(sys, "path", [str(EXAMPLES), *sys.path]):
        example = runpy.run_path(str(EXAMPLES / "ddp.py"))
    designer, gradients = example["Designer"](8, accuracy=1e-20).double(), []

    class Recorder(torch.optim.SGD):
        def __init__(self, parameters, lr, betas):
            super().__init__(parameters, lr)

        def step(self):
            gradients.append(torch.cat([p.grad.flatten() for p in designer.parameters()]))
            super().step()

    with mock.patch.object(torch.optim, "Adam", Recorder):
        example["train"](designer, torch.tensor([0.3, 0.4, 0.5], dtype=torch.float64), 2)
    return gradients


def test_two_ranks_have_the_gradients_of_the_whole_batch():
    whole = trained(None)
    assert len(whole) == 2
    assert all(gradient.norm() > 0.01 for gradient in whole)
    for gradients in run(2, trained):
        torch.testing.assert_close(gradients, whole, rtol=1e-7, atol=1e-9)
