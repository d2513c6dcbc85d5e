"""A step on grey densities: solve, compute the sensitivities, and update by OC or MMA."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import moved
from ..._core.precision import exact_products
from ..objectives import has_converged
from ..optimizers import _asymptotes, oc
from ..options import PaperRecipe
from . import drain
from .domain import DesignDomain
from .evaluation import Evaluation, entries_of, evaluate
from .stages import Stage
from .state import Outcome, Run

#: Each constraint is tightened by this fraction of its scale, so that the binary design meets it.
CONSTRAINT_MARGIN = 0.002
#: When grey designs are ranked, a violation below this fraction of the scale counts as none.
_IGNORED_VIOLATION = 0.01
#: If a function may look at the local fields, the solves' tolerance is multiplied by this.
_TOL_FOR_FIELDS = 0.3
#: The keys in ``Run.memory``, and so in checkpoints, for the fields of MMA's memory.
_MMA_KEYS = ("change", "before", "reach", "multipliers")


def step(domain: DesignDomain, stage: Stage, run: Run, index: int) -> Outcome:
    """Take step ``index`` of the stage. The last step solves the design and does not update it."""
    cell, recipe = domain.cell, domain.recipe
    rho = cell.spread(run.variables).detach().requires_grad_()
    undrilled = domain.densities(rho, stage, index)
    densities = [domain.drilled(each, run.channels) for each in undrilled]
    scales, tol = [domain.stiffness_scale(each) for each in densities], domain.problem.tol
    if domain.formulation.sees_cell and tol:  # a field has the square root of an energy's error
        tol *= _TOL_FOR_FIELDS
    realizations = domain.model.solve(scales, tol, domain.sources(densities, grey=True))
    del scales
    # The paper's recipe measures the volume on the design variables, before the filter.
    measured = densities if recipe.staged else [domain.with_passive(rho)]
    volumes = [cell.mean(cell.pick(each.detach())) for each in measured]
    on_device = [each.map(Tensor.detach).to(rho.device) for each in realizations]
    with cell.ranks.together():
        found = evaluate(domain.formulation, on_device, len(run.steps), *volumes)
    if found.non_finite:
        raise ValueError(f"{found.non_finite} at step {len(run.steps)}; it must be finite")
    volume_gradient = None
    if domain.uses_mma or domain.passive:
        volume_gradient = domain.gradient(measured[-1].sum(), rho, retain=True)
    entries, use = entries_of(realizations), None
    if domain.drain and index % drain.INTERVAL == 0 and index + 1 < stage.steps:
        use = domain.gradient(found.linearized(0, entries, densities), densities[0], retain=True)
    direct = {
        row: domain.gradient(found.linearized(row, entries.detach(), densities), rho, retain=True)
        for row, parts in enumerate(found.direct)
        if parts
    }
    sensitivities = _sensitivities(domain, rho, entries, found.gradients)
    for row, part in direct.items():
        sensitivities[row] += part

    violation = float(np.maximum(found.violations() - _IGNORED_VIOLATION, 0).sum())
    run.score, history = (violation, found.objective), [*run.history, found.objective]
    converged = not violation and has_converged(history, recipe.stop_threshold or 0)
    if not converged and index + 1 < stage.steps:
        if domain.uses_mma:
            assert volume_gradient is not None
            rows = torch.cat([sensitivities, volume_gradient[None] / math.prod(domain.shape)])
            _update_by_mma(domain, run, found, rows, stage.at(stage.move, index))
        else:
            _update_by_oc(domain, run, sensitivities[0], volume_gradient)
    if domain.drain and use is not None:
        cost = use.abs() * cell.pick(densities[0].detach())
        run.channels, pockets = domain.drain.lay_channels(cell.pick(undrilled[0].detach()), cost)
        run.variables = run.variables.masked_fill(pockets, 1)
    nominal, volume = densities[0].detach(), float(found.volumes[0])
    cg_steps = domain.model.cg_steps
    return Outcome(found, lambda: cell.pick(nominal), sensitivities[0], volume, cg_steps, converged)


@exact_products
def _sensitivities(domain: DesignDomain, rho: Tensor, entries: Tensor, gradients: Tensor) -> Tensor:
    """``[function, orbit]``: the chain rule from ``gradients[function, entry]`` back to ``rho``.

    The entries and their gradients are on the host.
    """
    coefficients = None
    if len(gradients) > 2:
        # The gradients of constraints are often linearly dependent. Each backward pass is costly,
        # so only a basis of them goes through the solver.
        rows = gradients.double()
        norms = rows.norm(dim=1, keepdim=True).clamp(min=1e-300)
        left, singular, right = torch.linalg.svd(rows / norms, full_matrices=False)
        rank = max(1, int((singular > 1e-6 * singular[0]).sum()))
        coefficients = (norms * left[:, :rank] * singular[:rank]).to(gradients)
        gradients = right[:rank].to(gradients)
    # Differentiate scalars: passing grad_outputs to autograd would import SymPy.
    results = [
        domain.gradient((entries * gradient).sum(), rho, retain=index < len(gradients))
        for index, gradient in enumerate(gradients, 1)
    ]
    stacked = results[0][None] if len(results) == 1 else torch.stack(results)  # avoids a copy
    if coefficients is None:
        return stacked
    return torch.mm(moved(coefficients, stacked.device), stacked)


def _update_by_oc(
    domain: DesignDomain, run: Run, sensitivity: Tensor, volume_gradient: Tensor | None
) -> None:
    recipe, sizes = domain.recipe, domain.cell.sizes
    assert isinstance(recipe, PaperRecipe)
    if volume_gradient is not None:  # it is 1 in free voxels and 0 in passive ones
        sizes = volume_gradient if sizes is None else sizes * volume_gradient
    limits = oc.Limits(domain.free_volume, recipe.move, recipe.damping, oc.MIN_DENSITY)
    run.variables = oc.update(run.variables, sensitivity, sizes, limits, domain.ranks)


def _update_by_mma(
    domain: DesignDomain, run: Run, found: Evaluation, rows: Tensor, move: float
) -> None:
    """``rows`` are the sensitivities of the objective, of the constraints and of the volume."""
    # The volume is the last constraint. With a minimum feature size it acts on the dilated
    # realization, with its limit rescaled so that the nominal one gets the requested volume.
    nominal, dilated = found.volumes[0], found.volumes[-1]
    excess_volume = (nominal - domain.problem.volume) * dilated / max(nominal, 1e-9)
    values = np.append(found.values[1:] + CONSTRAINT_MARGIN * found.scales[1:], excess_volume)
    if domain.formulation.target:
        # Minimize the volume, with each entry of the target as a constraint. That converges faster
        # than minimizing the distance from the target, and leaves less grey.
        rows[0] = rows[-1]
    run.variables, memory = _asymptotes.update(
        run.variables,
        rows,
        moved(torch.from_numpy(values).to(rows.dtype), rows.device),
        move,
        _asymptotes.Memory(*(run.memory[key] for key in _MMA_KEYS)) if run.memory else None,
        domain.cell.sizes,
        hard_constraints=1,
        ranks=domain.ranks,
    )
    run.memory = dict(zip(_MMA_KEYS, memory, strict=True))
