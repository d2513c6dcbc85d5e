"""A neural network from position to logit, with periodicity and symmetry built in."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..._core import arguments
from ..._core.arguments import Field
from ..._solver.symmetry import orbits
from ...geometry._implicit import ImplicitField
from ...geometry.volume import variance
from ..optimizers.oc import check_density

#: A product of three standing waves, as the number of periods along x, y and z. A negative number
#: stands for a sine, and any other for a cosine.
Wave = tuple[int, int, int]
_Layer = TypeVar("_Layer", nn.Linear, nn.Conv3d)


class CoordinateNetwork(ImplicitField):
    """A multilayer perceptron that maps position to a logit, and can be sampled on any grid.

    Its inputs are the longest standing waves that are periodic on the cell and have ``symmetry``,
    so the field is smooth across every face and mirror plane. Pass the logits to
    :func:`exact_volume` to get densities.

    Args:
        symmetry: a symmetry that the logits have exactly. Only one voxel of each set of symmetric
            voxels is evaluated.
        conditions: the number of extra inputs, such as target properties. Scale them to about 1.
        waves: the number of input waves. More waves allow finer features.
        width: the number of neurons in each hidden layer.
        depth: the number of hidden layers.
        seed: the seed of the initial weights. torch's global generator is not used.
    """

    def __init__(
        self,
        symmetry: str | None = None,
        *,
        conditions: int = 0,
        waves: int = 128,
        width: int = 64,
        depth: int = 2,
        seed: int = 0,
    ) -> None:
        super().__init__(symmetry)
        self.conditions = arguments.whole_number(conditions, "conditions", 0)
        self._waves = _longest_waves(arguments.whole_number(waves, "waves"), symmetry)
        hidden = [arguments.whole_number(width, "width")] * arguments.whole_number(depth, "depth")
        random = torch.Generator().manual_seed(arguments.whole_number(seed, "seed", 0))
        sizes = itertools.pairwise([len(self._waves), *hidden, 1])
        self.layers = nn.ModuleList(seeded_linear(m, n, random) for m, n in sizes)
        self.conditioning = seeded_linear(conditions, width, random) if conditions else None

    def forward(
        self, shape: int | Sequence[int], condition: Field | Sequence[float] | None = None
    ) -> Tensor:
        """The logits on a grid, ``[..., x, y, z]``.

        Args:
            shape: the number of voxels along x, y and z, or one number for a cube.
            condition: the extra inputs, ``[..., conditions]``, if the network has any. Each row
                gives one cell.
        """
        offset = self._offset(condition)
        first, *others = self.layers

        def logits(features: Tensor) -> Tensor:
            values: Tensor = first(features) if offset is None else first(features) + offset
            for layer in others:
                values = layer(values.tanh())
            return values[..., 0]

        return self._sample(shape, logits)

    def fit(
        self,
        density: Field,
        condition: Field | Sequence[float] | None = None,
        *,
        steps: int = 200,
        lr: float = 0.01,
    ) -> float:
        """Train the network with Adam so that the sigmoid of its logits approximates ``density``.

        Detail much finer than the shortest input wave is lost, and so is any part of the density
        that lacks the network's symmetry.

        Args:
            density: ``[x, y, z]`` in [0, 1], or ``[..., x, y, z]`` with one cell for each row of
                ``condition``.
            condition: the extra inputs, ``[..., conditions]``, if the network has any.
            steps: the number of Adam steps.
            lr: Adam's learning rate.

        Returns:
            The root mean square of the remaining difference.
        """
        target = arguments.as_field(density, "density").detach()
        check_density(target, "density")
        target, shape = target.to(next(self.parameters())), target.shape[-3:]
        with torch.no_grad():
            cells = self(shape, condition).shape
        if target.ndim > 3 and target.shape != cells:
            raise ValueError(
                f"density has the shape {tuple(target.shape)}, but the network gives "
                f"{tuple(cells)}; pass one density, or one for each row of condition"
            )
        loss = nn.functional.binary_cross_entropy_with_logits
        optimizer = torch.optim.Adam(self.parameters(), arguments.positive(lr, "lr"))
        for _ in range(arguments.whole_number(steps, "steps")):
            optimizer.zero_grad()
            with torch.enable_grad():
                loss(self(shape, condition), target.expand(cells)).backward()
            optimizer.step()
        optimizer.zero_grad()
        with torch.no_grad():
            return float((self(shape, condition).sigmoid() - target).square().mean().sqrt())

    def _offset(self, condition: Field | Sequence[float] | None) -> Tensor | None:
        """``[..., 1, width]``: what the condition adds to the first layer."""
        if self.conditioning is None:
            if condition is not None:
                raise ValueError(
                    "this network takes no condition; make one with conditions=1 or more"
                )
            return None
        expected = f"condition must have the shape [..., {self.conditions}]"
        if condition is None:
            raise ValueError(f"{expected}, but none was given")
        like = self.conditioning.weight
        inputs = torch.as_tensor(condition, dtype=like.dtype, device=like.device)
        if inputs.shape[-1:] != (self.conditions,):
            raise ValueError(f"{expected}, but its shape is {tuple(inputs.shape)}")
        return self.conditioning(inputs)[..., None, :]  # type: ignore[no-any-return]

    def _features(self, points: Tensor) -> Tensor:
        """``[point, wave]``. Short waves get small amplitudes, so the coarse shape trains first."""
        waves = torch.tensor(self._waves, device=points.device)
        most = max(abs(n) for wave in self._waves for n in wave)
        numbers = torch.arange(-most, most + 1, device=points.device)
        angles = 2 * math.pi * (points.T[..., None] - 0.5) * numbers
        factors = torch.where(numbers < 0, angles.sin(), angles.cos())  # [axis, point, number]
        factors = torch.where(numbers == 0, factors, math.sqrt(2) * factors)

        def product(order: Sequence[int]) -> Tensor:
            x, y, z = (factors[axis][:, waves[:, k] + most] for axis, k in enumerate(order))
            return x * y * z

        amplitudes = 1 / waves.square().sum(1).double()
        amplitudes /= amplitudes.square().mean().sqrt()
        if not orbits.is_cubic(self.symmetry):
            return product((0, 1, 2)) * amplitudes
        even = product((0, 1, 2)) + product((1, 2, 0)) + product((2, 0, 1))
        odd = product((1, 0, 2)) + product((0, 2, 1)) + product((2, 1, 0))
        # A rotation that exchanges two axes also reverses one, which negates a product of sines.
        total = even + torch.where(waves[:, 0] < 0, -odd, odd)
        orders = points.new_tensor([len(set(itertools.permutations(w))) for w in self._waves])
        return total * (amplitudes * orders.sqrt() / 6)


def roughness(field: Field) -> Tensor:
    """The mean squared wave number of each cell of ``field``, ``[..., x, y, z]``, as ``[...]``.

    A wave with k periods in the cell gives about k squared, at any amplitude and resolution, and a
    constant gives 0. Add a small multiple to a loss to keep the logits smooth. That suppresses
    checkerboards, whose stiffness the voxel elements overestimate.
    """
    values, axes = arguments.as_field(field, "field"), (-3, -2, -1)
    x, y, z = ((values - values.roll(1, a)).square().mean(axes) * field.shape[a] ** 2 for a in axes)
    return (x + y + z) / (4 * math.pi**2 * variance(values.flatten(-3)))


def _longest_waves(count: int, symmetry: str | None) -> list[Wave]:
    """The ``count`` longest waves that the symmetry allows, without the constant one."""

    def has_symmetry(a: int, b: int, c: int) -> bool:
        if symmetry == "rotate3" and a < b < c < 0:
            return True
        if orbits.is_cubic(symmetry):
            return 0 <= a <= b <= c
        return symmetry is None or min(a, b, c) >= 0

    reach, found = 0, list[Wave]()
    while len(found) <= count:
        reach += 4
        box = itertools.product(range(-reach, reach + 1), repeat=3)
        found = [
            (a, b, c) for a, b, c in box if has_symmetry(a, b, c) and math.hypot(a, b, c) <= reach
        ]
    return sorted(found, key=lambda wave: sum(n * n for n in wave))[1 : count + 1]


def seeded_linear(inputs: int, outputs: int, random: torch.Generator) -> nn.Linear:
    return seeded(nn.Linear(inputs, outputs, device="meta"), random)


def seeded(layer: _Layer, random: torch.Generator) -> _Layer:
    """Initialize a layer from ``random`` only, so that it preserves its inputs' variance."""
    assert layer.bias is not None
    drawn: dict[str, Any] = {"generator": random, "dtype": torch.float32, "device": "cpu"}
    weight = torch.randn(layer.weight.shape, **drawn) / math.sqrt(layer.weight[0].numel())
    bias = torch.rand(layer.bias.shape, **drawn) * 2 - 1
    layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(bias)
    return layer.to(torch.get_default_device(), torch.get_default_dtype())
