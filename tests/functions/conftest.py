import numpy as np
import pytest


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    """The solver calls every function with floating-point warnings off."""
    with np.errstate(all="ignore"):
        yield
