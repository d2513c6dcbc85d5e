"""``crop`` and ``mirror``, against NumPy's own slices and reflections."""

import re

import numpy as np
import pytest
import torch

from torch_homo.io import Volume
from torch_homo.scans import crop, mirror

FIELD = np.arange(5 * 6 * 7, dtype=np.int16).reshape(5, 6, 7)


@pytest.mark.parametrize(
    ("box", "expected"),
    [
        (np.s_[1:4, :, 3:], np.s_[1:4, :, 3:]),
        (np.s_[2:4], np.s_[2:4, 2:4, 2:4]),
        (3, np.s_[1:4, 1:4, 2:5]),
        ((5, 1, 4), np.s_[:, 2:3, 1:5]),
        (np.array([5, 1, 4]), np.s_[:, 2:3, 1:5]),
    ],
)
def test_a_crop_is_a_slice(box, expected):
    assert np.array_equal(crop(FIELD, box), FIELD[expected])


def test_a_mirrored_field_is_joined_to_its_reflections():
    expected = FIELD
    for axis in range(3):
        expected = np.concatenate([expected, np.flip(expected, axis)], axis)
    assert np.array_equal(mirror(FIELD), expected)


@pytest.mark.parametrize("change", [mirror, lambda field: crop(field, 2)], ids=["mirror", "crop"])
def test_the_result_is_of_the_kind_of_the_field(change, device):
    expected = change(FIELD)
    assert expected.dtype == FIELD.dtype
    tensor = change(torch.tensor(FIELD, dtype=torch.float16, device=device))
    assert (tensor.dtype, tensor.device.type) == (torch.float16, device.type)
    assert tensor.tolist() == expected.tolist()
    volume = change(Volume(FIELD, voxel_size=(1, 2, 3), level_set=True))
    assert (volume.voxel_size, volume.level_set) == ((1, 2, 3), True)
    assert np.array_equal(volume.values, expected)


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        (np.s_[:, :7, :], "0:7 along y"),
        (np.s_[-2:, :, :], "-2:5 along x"),
        (np.s_[3:3], "3:3 along x"),
        (6, "the field has 5 x 6 x 7 voxels"),
        (np.s_[::2], "without steps"),
        (np.s_[:, :, 3], "three slices"),  # NumPy would take one plane, and a size would take three
        (np.s_[:2, :2], "three slices"),
        ((2, 2), "one size or three"),
        (((0, 2), (0, 2), (0, 2)), "must be an integer"),
        (True, "must be an integer"),
        (0, "at least 1"),
    ],
)
def test_a_box_is_never_clipped_or_guessed_at(box, cause):
    with pytest.raises((ValueError, TypeError), match=re.escape(cause)):
        crop(FIELD, box)
