"""Array types. In a batch, the first axis is the replicate and the last is the row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Seeds = NDArray[np.uint64]
Texts = NDArray[Any]  # of Python strings
