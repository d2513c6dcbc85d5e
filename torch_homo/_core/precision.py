"""Keeping the package's own matrix products exact when the user allows TF32 or bfloat16."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_P = ParamSpec("_P")
_R = TypeVar("_R")
_PRODUCTS = {torch.mm, torch.addmm, torch.matmul, Tensor.matmul, torch.einsum, torch.tensordot}


def exact_products(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """While torch may round the factors of a float32 product, ``function`` forms them in float64.

    Torch's own switch is left alone, because all threads share it.
    """

    @functools.wraps(function)
    def exact(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        backends: Any = torch.backends
        allowed = {backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision}
        if allowed <= {"none", "ieee"}:
            return function(*args, **kwargs)
        with _WideProducts():
            return function(*args, **kwargs)

    return exact


class _WideProducts(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if function not in _PRODUCTS or not any(map(_may_be_rounded, args)):
            return function(*args, **(kwargs or {}))
        wide = (each.double() if _may_be_rounded(each) else each for each in args)
        return function(*wide, **(kwargs or {})).float()


def _may_be_rounded(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32 and not value.is_mps
