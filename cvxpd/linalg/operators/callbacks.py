"""A user's `matvec` and `rmatvec` as a real linear map that is safe to call, with random tests that it is one."""

from typing import Any

import numpy as np

from cvxpd.linalg.arrays import Array, largest

#: The relative tolerance of the random tests of linearity and the adjoint. A larger one would miss a few wrong entries,
#: and a smaller one would refuse the rounding in long sums.
TOLERANCE, SINGLE_PRECISION_TOLERANCE = 1e-6, 3e-4
#: On an argument larger than this, an overflow is the fault of a diverging method and not of the operator.
HUGE = 1e30


class Callbacks:
    """A complex vector is its real part followed by its imaginary part, so the map need only be linear over the reals.

    Raises TypeError or ValueError unless `source` is linear and has the right adjoint.
    """

    def __init__(self, source: Any, takes_complex: bool) -> None:
        self._source, self.takes_complex = source, takes_complex
        m, n = map(int, source.shape)
        self._lengths = {"matvec": m, "rmatvec": n}
        self._rng = np.random.default_rng(0)
        image = self._call("matvec", self._rng.standard_normal(n * (1 + takes_complex)), takes_complex)
        self.gives_complex = image.dtype.kind == "c"
        self.shape = m * (1 + self.gives_complex), n * (1 + takes_complex)
        back = self._call("rmatvec", self._rng.standard_normal(self.shape[0]), self.gives_complex)
        kinds = [image.dtype, back.dtype, np.dtype(getattr(source, "dtype", None))]
        #: Whether the source shows any sign of handling complex numbers. If not, it is never given any.
        self.knows_complex = any(kind.kind == "c" for kind in kinds)
        single = any(kind.kind in "fc" and np.finfo(kind).bits < 64 for kind in kinds)
        self._tolerance = SINGLE_PRECISION_TOLERANCE if single else TOLERANCE
        self._check_linear()
        self._check_adjoint()

    def forward(self, x: Array) -> Array:
        image = self._call("matvec", x, self.takes_complex)
        if not self.gives_complex and image.dtype.kind == "c" and image.imag.any():
            raise ValueError("The operator's matvec gave real numbers at first, and now gives complex ones.")
        return _parts(image, self.gives_complex)

    def adjoint(self, y: Array) -> Array:
        return _parts(self._call("rmatvec", y, self.gives_complex), self.takes_complex)

    def _call(self, name: str, parts: Array, is_complex: bool) -> Array:
        """Call `matvec` or `rmatvec` on a copy, which it may overwrite. The result may be a buffer that it reuses."""
        length, argument = self._lengths[name], _joined(parts, is_complex)
        try:
            returned = getattr(self._source, name)(argument)
        except NotImplementedError as error:
            raise TypeError(f"The operator has no {name}. It needs both the product and its adjoint.") from error
        except np.linalg.LinAlgError as error:  # The solver would take it for a failure of its own, and go on.
            raise RuntimeError(f"The operator's {name} raised {error!r}.") from error
        except ValueError as error:
            error.add_note(f"This came from the operator's {name}, which must map {argument.size} entries to {length}.")
            raise
        result = np.asarray(returned)
        if result.dtype.kind not in "biufc":
            raise TypeError(f"The operator's {name} must return an array of numbers, but returned {returned!r:.60}.")
        if result.shape not in ((length,), (length, 1)):
            raise ValueError(
                f"The operator has shape {tuple(self._source.shape)}, so its {name} must return {length} entries in a "
                f"vector, but it returned shape {result.shape}."
            )
        if not np.isfinite(result).all() and largest(parts) < HUGE:
            raise ValueError(f"The operator's {name} returned NaN or Inf for a finite argument.")
        return result.reshape(length)

    def _check_linear(self) -> None:
        """Test A(au + bv) = aAu + bAv. The factors differ in sign and size, to expose an abs, a threshold or a clip."""
        u, v = self._rng.standard_normal((2, self.shape[1]))
        first, second = self.forward(u), self.forward(v)
        if largest(self.forward(np.zeros(u.size))) > self._tolerance * largest(first):
            raise ValueError("The operator is not linear: matvec(0) is not 0. Add any constant outside the operator.")
        for a, b in (0.7, -1.3), (-900.0, 400.0):
            error = largest(self.forward(a * u + b * v) - a * first - b * second)
            if error > self._tolerance * (abs(a) * largest(first) + abs(b) * largest(second)):
                raise ValueError("The operator is not linear: matvec(a u + b v) is not a matvec(u) + b matvec(v).")

    def _check_adjoint(self) -> None:
        """Test <Au, v> = <u, A'v>, relative to |Au| + |A'v|, the typical size of such products for random u and v."""
        for _ in range(2):
            u, v = self._rng.standard_normal(self.shape[1]), self._rng.standard_normal(self.shape[0])
            image, back = self.forward(u), self.adjoint(v)
            if abs(v @ image - back @ u) > self._tolerance * (np.linalg.norm(image) + np.linalg.norm(back)):
                raise ValueError(
                    f"The operator's rmatvec is not the adjoint of its matvec: for random u and v, <Au, v> is "
                    f"{v @ image:.7g} but <u, A'v> is {back @ u:.7g}. It must apply the conjugate transpose, which "
                    "need not be the inverse. Check its scale and how it treats the edges."
                )


def _joined(parts: Array, is_complex: bool) -> Array:
    """A new vector from its real form, which for a complex one is its real part and then its imaginary part."""
    if not is_complex:
        return np.array(parts, float)
    joined = np.empty(parts.size // 2, complex)
    joined.real, joined.imag = parts.reshape(2, -1)
    return joined


def _parts(vector: Array, is_complex: bool) -> Array:
    """A vector's real form, as a new array."""
    return np.concatenate([vector.real, vector.imag], dtype=float) if is_complex else np.array(vector.real, float)
