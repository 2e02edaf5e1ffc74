"""The exponential and the logarithm, in place, for loops that spend most of their time there."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["exp_", "log_"]

# torch leaves these two to Intel's library, which is slow on AMD processors. Where those have
# AVX-512, NumPy's are two to three times as fast. Only AMD has SSE4a. An old torch cannot tell.
_PROCESSOR: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
_NUMPY_IS_FASTER = bool(_PROCESSOR.get("sse4a") and _PROCESSOR.get("avx512_f"))


def exp_(values: Tensor) -> Tensor:
    return _in_place(values, np.exp, Tensor.exp_)


def log_(values: Tensor) -> Tensor:
    return _in_place(values, np.log, Tensor.log_)


def _in_place(values: Tensor, by_numpy: np.ufunc, by_torch: Callable[[Tensor], Tensor]) -> Tensor:
    if not _NUMPY_IS_FASTER or values.requires_grad:
        return by_torch(values)
    with np.errstate(all="ignore"):
        by_numpy(shared := values.numpy(), out=shared)
    return values
