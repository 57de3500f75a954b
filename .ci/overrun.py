"""Make a compiled loop read past the end of an array, by giving it one that overstates its length."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from cvxpd.linalg.entrywise import same

same(as_strided(np.zeros(200), shape=(201,)), np.zeros(201))
