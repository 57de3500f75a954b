"""When to ask for the stopping test, for a method that knows the size of its own residual."""

#: The test is asked for once its error is foreseen to be this small. More risks a vain test, and less a vain step.
NEARLY = 1.5
#: However slow the progress, it is asked for after so many iterations, or this share of all so far if that is more.
LONGEST, SHARE = 15, 0.2


class CheckSchedule:
    """The test's error is taken to be proportional to the residual, with the factor that the last test showed."""

    def __init__(self) -> None:
        self._count = self._latest = 0
        self._residual = self._goal = 0.0

    def due(self, residual: float) -> bool:
        """To be called at every iteration."""
        self._count, self._residual = self._count + 1, residual
        return residual < self._goal or self._count >= self._latest

    def set_residuals(self, primal_error: float, dual_error: float) -> None:
        self._goal = self._residual * NEARLY / max(primal_error, dual_error, 2 * NEARLY)
        self._latest = self._count + max(LONGEST, int(SHARE * self._count))
