"""A neural network as the design: train it for bulk modulus, then sample it twice as finely."""

import functools

import torch

import torch_homo as th

VOLUME, SYMMETRY = 0.3, "reflect6"
#: Each stage's spread of the logits, SIMP penalty and weight of the roughness penalty. They take
#: the design from grey and smooth to nearly binary.
STAGES = [(2, 2, 0.015), (4, 3, 0.004), (10, 3, 0.0008)]


def train(network: th.CoordinateNetwork, resolution: int, steps: int, lbfgs: bool = False) -> None:
    """Maximize the bulk modulus in about ``steps`` solves."""
    cell = th.Homogenizer(symmetry=SYMMETRY, solver=th.Solver(accuracy=1e-4 if lbfgs else 1e-2))

    def closure(spread: float, penalty: float, smoothing: float) -> torch.Tensor:
        network.zero_grad()
        logits = network(resolution)
        C = cell(th.simp(th.exact_volume(logits, VOLUME, spread=spread), penalty))
        loss = smoothing * th.roughness(logits) - th.bulk_modulus(C).log()
        loss.backward()
        return loss

    adam = torch.optim.Adam(network.parameters(), lr=0.02, betas=(0.9, 0.99))
    each = max(1, steps // len(STAGES))
    for stage in STAGES:
        if lbfgs:  # a new optimizer, since its curvature history belongs to the last stage's loss
            torch.optim.LBFGS(
                network.parameters(), max_iter=each, max_eval=each, line_search_fn="strong_wolfe"
            ).step(functools.partial(closure, *stage))
        else:
            for _ in range(each):
                adam.step(functools.partial(closure, *stage))


@torch.no_grad()
def solid_of(network: th.CoordinateNetwork, resolution: int) -> torch.Tensor:
    """The binary design: the voxels with the largest logits, up to the volume."""
    return th.binarize(th.exact_volume(network(resolution), VOLUME, spread=1), VOLUME, SYMMETRY)


if __name__ == "__main__":
    import flags

    options = flags.parse(__doc__, resolution=64, steps=120)
    network = th.CoordinateNetwork(SYMMETRY)
    network.fit(th.initial_density(options.resolution, VOLUME, "random", SYMMETRY))
    train(network, options.resolution, options.steps)
    for resolution in (options.resolution, 2 * options.resolution):
        solid = solid_of(network, resolution)
        C = th.homogenize(solid, symmetry=SYMMETRY)
        print(f"bulk modulus at {resolution}^3: {th.bulk_modulus(C):.4f}")
    th.save_picture(options.output / "neural.png", solid)
