"""A user's mean strain or stress, in Voigt order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core.arguments import Field
from .._core.voigt import VOIGT_PAIRS
from .._distributed import dtensor
from ._equilibrium import constant

#: Six numbers, a symmetric 3 x 3 array, or several of either.
Loading = Sequence[Any] | Field

#: For each component of a stress or a strain, the first one that the mirrors treat alike.
LIKE = (0, 0, 0, 3, 4, 5)
#: The von Mises stress is the length of this matrix times the stress.
VON_MISES = np.zeros((5, 6))
VON_MISES[:2, :3] = [1, -0.5, -0.5], [0, 0.75**0.5, -(0.75**0.5)]
VON_MISES[2:, 3:] = 3**0.5 * np.eye(3)


def refuse_sharded(scale: Field, function: str) -> None:
    if dtensor.is_sharded(scale):
        raise TypeError(
            f"{function} does not take a DTensor: its fields are those of a whole cell; "
            "pass scale.full_tensor()"
        )


def in_voigt_order(given: Loading, name: str) -> Tensor:
    """``[..., 6]`` in float64 on the host, with its gradient. A strain has engineering shear."""
    try:
        values = _as_tensor(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be six numbers or a 3 x 3 array, not {given!r}") from error
    constant(lambda plain: _checked(plain, name), values)
    if values.shape[-1] == 6:
        return values
    rows, columns = map(list, zip(*VOIGT_PAIRS, strict=True))
    sums, shear = values[..., rows, columns] + values[..., columns, rows], name == "strain"
    return sums * torch.tensor([0.5] * 3 + [1 if shear else 0.5] * 3, device="cpu")


def nonzero(loads: Tensor) -> NDArray[np.bool_]:
    """``[load, 6]``: the components that are not zero. Under ``vmap`` that is taken to be all."""
    try:
        return np.array([[bool(x) for x in row] for row in loads.detach().reshape(-1, 6)])
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        return np.ones((loads.numel() // 6, 6), bool)


def _as_tensor(given: Any) -> Tensor:
    """A list may have tensors among its numbers."""
    if isinstance(given, list | tuple) and given:
        return torch.stack([_as_tensor(each) for each in given])
    if not isinstance(given, Tensor):
        given = torch.from_numpy(np.asarray(given).astype(float, casting="same_kind"))
    if given.is_complex():
        raise TypeError("it is complex")
    return given.cpu().double()  # type: ignore[no-any-return]


def _checked(values: Tensor, name: str) -> Tensor:
    is_matrix = values.shape[-2:] == (3, 3)
    if (
        not (is_matrix or values.shape[-1:] == (6,))
        or not values.isfinite().all()
        or not len(values)
    ):
        shown = values.tolist() if values.numel() < 20 else f"an array {tuple(values.shape)}"
        raise ValueError(
            f"{name} must be six finite numbers (xx, yy, zz, yz, xz, xy) or a symmetric 3 x 3 "
            f"array, not {shown}"
        )
    if is_matrix and (values - values.mT).abs().max() > 1e-6 * values.abs().max():
        hint = "; of a displacement gradient H, pass (H + H.T) / 2" * (name == "strain")
        raise ValueError(f"{name} is not symmetric{hint or '; a stress always is'}")
    return values.new_empty(0)
