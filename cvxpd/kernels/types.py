"""The annotations that tell the compiler what a kernel takes and gives. Any other array is one of doubles."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Marks = NDArray[np.bool_]
Integers = NDArray[np.int64]
#: Half as long to read as integers, and being unsigned they spare the test for a negative index.
Positions = NDArray[np.uint32]
#: Results that an entrywise formula passes through `total` or `largest`.
Total = Annotated[float, "total"]
Largest = Annotated[float, "largest"]

ELEMENTS = {Marks: np.bool_, Integers: np.int64, Positions: np.uint32}
#: What machine code returns, without having run, if an argument has another type, shape or layout than it takes.
MISFIT = -1
