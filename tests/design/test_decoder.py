"""The convolutional decoder: its symmetry, its seamless faces, and that it trains."""

import pytest
import torch

import torch_homo as th


@pytest.mark.parametrize(
    ("shape", "symmetry"),
    [(12, None), ((9, 5, 1), None), ((7, 10, 2), "reflect3"), (11, "reflect6"), (8, "rotate3")],
)
def test_the_logits_have_the_shape_and_the_symmetry(shape, symmetry, device):
    decoder, codes = th.ConvolutionalDecoder(3, shape, symmetry).to(device), torch.randn(2, 4, 3)
    logits = decoder(codes)
    assert logits.shape == (2, 4, *((shape,) * 3 if isinstance(shape, int) else shape))
    assert torch.equal(th.symmetrize(logits, symmetry), logits)
    torch.testing.assert_close(decoder(codes[1, 2].tolist()), logits[1, 2], rtol=0, atol=1e-3)
    assert (logits.std((-3, -2, -1)) > 1e-4).all()


@pytest.mark.parametrize("symmetry", [None, "reflect3"])
def test_a_layer_equals_torchs_interpolation_and_convolution_on_the_tiled_cell(symmetry):
    for coarse, fine in ((4, 8), (3, 5), (5, 10)):
        layer = th.ConvolutionalDecoder(1, fine, symmetry, channels=2).double().layers[-1]
        whole = th.symmetrize(torch.randn(1, 2, *[coarse] * 3).double(), symmetry)
        tiled = torch.nn.functional.interpolate(
            whole.tile(3, 3, 3), [3 * fine] * 3, mode="trilinear"
        )
        expected = layer.convolution(tiled)[..., *[slice(fine - 1, 2 * fine - 1)] * 3]
        stored = [slice((n + 1) // 2 if symmetry else n) for n in (coarse, fine)]
        found = layer(whole[..., *[stored[0]] * 3])
        torch.testing.assert_close(found, expected[..., *[stored[1]] * 3], rtol=0, atol=1e-6)


def test_the_seed_alone_decides_the_weights():
    before = torch.get_rng_state()
    a, b, c = (th.ConvolutionalDecoder(2, 8, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(a([1, 0]), b([1, 0]))
    assert not torch.equal(a([1, 0]), c([1, 0]))
    c.load_state_dict(a.state_dict())
    assert torch.equal(a([1, 0]), c([1, 0]))


def test_it_learns_cells_for_given_moduli_through_the_solver():
    decoder = th.ConvolutionalDecoder(1, 8, "reflect6", channels=8)
    cell, optimizer = (
        th.Homogenizer(symmetry="reflect6"),
        torch.optim.Adam(decoder.parameters(), 0.01),
    )
    targets, errors = torch.tensor([0.08, 0.16]), []
    for _ in range(60):
        density = th.exact_volume(decoder([[-1], [1]]), 0.5, spread=4)
        found = th.bulk_modulus(cell(th.simp(density, floor=1e-3)))
        optimizer.zero_grad()
        (found / targets).log().square().sum().backward()
        optimizer.step()
        errors.append((found / targets - 1).abs().max().item())
    assert min(errors[-10:]) < 0.05 < 0.2 < errors[0]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"code must have the shape \[..., 3\].*\(2, 4\)"):
        th.ConvolutionalDecoder(3, 8)(torch.zeros(2, 4))
    with pytest.raises(ValueError, match="needs a cubic grid"):
        th.ConvolutionalDecoder(3, (8, 8, 6), "reflect6")
