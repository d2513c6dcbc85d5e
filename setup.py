"""Ships ``csrc/`` inside the package. The kernels compile on first use.

Compiling at install time would pull a second torch, of several GB, into pip's build environment.
"""

from setuptools import find_packages, setup

FOLDERS = ("kernels", "kernels.packed", "cpu", "cuda", "host")
KERNELS = ["torch_homo.csrc", *(f"torch_homo.csrc.{name}" for name in FOLDERS)]

setup(
    packages=[*find_packages(include=["torch_homo", "torch_homo.*"]), *KERNELS],
    package_dir={"torch_homo.csrc": "csrc"},
    package_data={
        "torch_homo": ["py.typed"],
        **{name: ["*.h", "*.cpp", "*.cuh", "*.cu"] for name in KERNELS},
    },
)
