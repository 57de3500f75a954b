"""Eigenpairs from one end of the spectrum of a symmetric matrix.

The matrix is first made tridiagonal. That is enough to count its eigenvalues on either side of a level, and only the
eigenpairs that are then asked for are found. G. H. Golub and C. F. Van Loan, "Matrix Computations", 8.3 and 8.4.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, Void, larger
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.cvxpd.core.vectors import clear, copy
from cython.cimports.cvxpd.functions.eigen import SpectrumPointer
from cython.cimports.cvxpd.linalg.matrix_products import gram_matrix
from cython.cimports.libc.float import DBL_EPSILON, DBL_MIN
from cython.cimports.libc.math import copysign, fabs, frexp, isfinite, ldexp, sqrt
from cython.cimports.scipy.linalg.cython_lapack import dormtr, dstebz, dstedc, dstein, dsytrd
from numpy.linalg import LinAlgError

#: Up to this side, the loops here are quicker than LAPACK's, even when it is asked for a single eigenpair.
SMALL_SIDE = cython.declare(Size, 56)
#: Beyond this one, LAPACK's int could not hold the length of its workspace.
LARGEST_SIDE = cython.declare(Size, 46_000)
#: Beside a largest entry of about one, a smaller one is taken for zero. Its square is still a normal number.
NEGLIGIBLE = cython.declare(cython.double, 1e-100)


def spectrum_cost(side: int) -> float:
    """About how many nanoseconds an eigendecomposition takes."""
    return 2000 + 70 * side**2 + 0.1 * side**3


def allocate(spectrum: SpectrumPointer, side: Size) -> Void:
    """Make room for matrices of this side, one after another. The caller fills each in, and must `release` the room."""
    if not 0 < side <= LARGEST_SIDE:
        with cython.gil:
            raise ValueError(f"Eigenvalues need a matrix with from 1 to {LARGEST_SIDE} rows, and not {side}.")
    spectrum.side = side
    spectrum.matrix = borrow(2 * side * side + 4 * side + _work_size(side) + 3 * side + 2)
    spectrum.vectors, lists = spectrum.matrix + side * side, spectrum.matrix + 2 * side * side
    spectrum.taus, spectrum.diagonal, spectrum.beside = lists, lists + side, lists + 2 * side
    spectrum.values, spectrum.work = lists + 3 * side, lists + 4 * side  # LAPACK's integers come after the work.


def release(spectrum: SpectrumPointer) -> None:
    give_back(spectrum.matrix)


def tridiagonalise(spectrum: SpectrumPointer) -> Void:
    """Raises LinAlgError if an entry is not finite."""
    side, A = spectrum.side, spectrum.matrix
    largest = 0.0
    for i in range(side):
        for j in range(i, side):
            largest = larger(largest, fabs(A[i * side + j]))
    if not isfinite(largest):
        with cython.gil:
            raise LinAlgError("The matrix has an entry that is not finite")

    # Dividing by a power of two is exact, and keeps every square in range.
    exponent: cython.int = 0
    frexp(largest, cython.address(exponent))
    spectrum.unit = ldexp(1.0, min(max(exponent, -1000), 1000))
    reciprocal = 1 / spectrum.unit
    for i in range(side):
        for j in range(i, side):
            A[i * side + j] *= reciprocal

    if side <= SMALL_SIDE:
        _householder(spectrum)
    else:
        n: cython.int = cython.cast(cython.int, side)
        length: cython.int = 32 * n
        status: cython.int = 0
        at_n, at_length, at_status = cython.address(n), cython.address(length), cython.address(status)
        dsytrd(
            "L", at_n, A, at_n, spectrum.diagonal, spectrum.beside, spectrum.taus, spectrum.work, at_length, at_status
        )


def count_below(spectrum: SpectrumPointer, level: float) -> Size:
    """The number of eigenvalues up to the level, which is that of the negative pivots of T - level (Sturm)."""
    count: Size = 0
    shift, pivot = level / spectrum.unit, 1.0
    for i in range(spectrum.side):
        pivot = spectrum.diagonal[i] - shift - (spectrum.beside[i - 1] ** 2 / pivot if i else 0.0)
        if fabs(pivot) < DBL_MIN:
            pivot = -DBL_MIN
        count += pivot < 0
    return count


def negative_reach(spectrum: SpectrumPointer) -> float:
    """max(0, -lowest eigenvalue) by bisection, to within rounding beside the largest entry."""
    low, high = 0.0, 1.0
    if count_below(spectrum, -DBL_EPSILON / 8 * spectrum.unit):
        while count_below(spectrum, -high * spectrum.unit):
            high *= 2
        for _ in range(53):
            middle = (low + high) / 2
            if count_below(spectrum, -middle * spectrum.unit):
                low = middle
            else:
                high = middle
    return low * spectrum.unit


def find_pairs(spectrum: SpectrumPointer, start: Size, stop: Size) -> Void:
    """The eigenpairs in these positions of the ascending order. It uses up T, so it can be called only once."""
    if start < stop:
        if not (_small_pairs(spectrum) if spectrum.side <= SMALL_SIDE else _large_pairs(spectrum, start, stop)):
            with cython.gil:
                raise LinAlgError("Eigenvalues did not converge")
        for k in range(start, stop):
            spectrum.values[k] *= spectrum.unit


def decompose(spectrum: SpectrumPointer) -> Void:
    """Every eigenpair of the matrix."""
    tridiagonalise(spectrum)
    find_pairs(spectrum, 0, spectrum.side)


def positive_part(spectrum: SpectrumPointer, sign: float, start: Size, stop: Size) -> None:
    """Make the matrix the sum of max(sign * value, 0) vv' over these eigenpairs. It uses up their vectors."""
    side = spectrum.side
    for k in range(start, stop):
        root = sqrt(larger(sign * spectrum.values[k], 0.0))
        for j in range(k * side, (k + 1) * side):
            spectrum.vectors[j] *= root
    if start < stop:
        gram_matrix(spectrum.vectors + start * side, True, spectrum.matrix, stop - start, side)
    else:
        clear(spectrum.matrix, side * side)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _work_size(side: Size) -> Size:
    """Enough for dstedc, and for the blocks of dsytrd and dormtr."""
    return side * side if side <= SMALL_SIDE else side * side + 64 * side + 65 * 64


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _large_pairs(spectrum: SpectrumPointer, start: Size, stop: Size) -> cython.bint:
    """A few eigenpairs of T come from bisection and inverse iteration, and more from divide and conquer."""
    side, diagonal, beside, work = spectrum.side, spectrum.diagonal, spectrum.beside, spectrum.work
    integers, vectors = cython.cast(cython.p_int, work + _work_size(side)), spectrum.vectors + start * side
    # LAPACK takes each number by its address.
    numbers = cython.declare(cython.int[9])
    n, wanted, first, last, found = numbers + 0, numbers + 1, numbers + 2, numbers + 3, numbers + 4
    splits, work_size, integers_size, status = numbers + 5, numbers + 6, numbers + 7, numbers + 8
    n[0], wanted[0], first[0], last[0] = side, stop - start, start + 1, stop
    work_size[0], integers_size[0] = _work_size(side), 5 * side + 3

    if 10 * (stop - start) <= side:
        blocks, ends, rest = integers, integers + side, integers + 2 * side
        values, unused = work + 5 * side, 0.0
        zero = cython.address(unused)
        dstebz("I", "B", n, zero, zero, first, last, zero, diagonal, beside,
               found, splits, values, blocks, ends, work, rest, status)  # fmt: skip
        if status[0] or found[0] < wanted[0]:
            return False
        dstein(n, diagonal, beside, wanted, values, blocks, ends, vectors, n, work, rest, rest + side, status)
        copy(values, spectrum.values + start, stop - start)
    else:
        copy(diagonal, spectrum.values, side)
        dstedc("I", n, spectrum.values, beside, spectrum.vectors, n, work, work_size, integers, integers_size, status)
    if status[0]:
        return False
    dormtr("L", "L", "N", n, wanted, spectrum.matrix, n, spectrum.taus, vectors, n, work, work_size, status)
    return True


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _householder(spectrum: SpectrumPointer) -> Vectorised:
    """Reflection k is I - tau vv' on the coordinates after k, and v replaces that part of row k."""
    side, A, w = spectrum.side, spectrum.matrix, spectrum.work
    for i in range(side):
        for j in range(i):
            A[i * side + j] = A[j * side + i]
    for k in range(side - 1):
        length, v, rest = side - k - 1, A + k * side + k + 1, A + (k + 1) * side + k + 1
        squares = 0.0
        for j in range(1, length):
            squares += v[j] * v[j]
        spectrum.diagonal[k], spectrum.beside[k], spectrum.taus[k] = A[k * side + k], v[0], 0.0
        if squares < NEGLIGIBLE * NEGLIGIBLE:
            continue
        norm = copysign(sqrt(v[0] * v[0] + squares), v[0])
        v[0] += norm
        spectrum.beside[k] = -norm
        spectrum.taus[k] = tau = 1 / (norm * v[0])

        # The rest B becomes B - vw' - wv', with p = tau Bv and w = p - (tau p'v / 2) v.
        overlap = 0.0
        for i in range(length):
            total = 0.0
            for j in range(length):
                total += rest[i * side + j] * v[j]
            w[i] = tau * total
            overlap += w[i] * v[i]
        for i in range(length):
            w[i] -= tau * overlap / 2 * v[i]
        for i in range(length):
            v_i, w_i = v[i], w[i]
            for j in range(length):
                rest[i * side + j] -= v_i * w[j] + w_i * v[j]
    spectrum.diagonal[side - 1] = A[side * side - 1]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _small_pairs(spectrum: SpectrumPointer) -> cython.bint:
    """Every eigenpair, by the QL method with Wilkinson's shift."""
    side, d, e = spectrum.side, spectrum.values, spectrum.beside
    _multiply_reflections(spectrum)
    copy(spectrum.diagonal, d, side)
    for first in range(side):
        sweeps: Size = 0
        while True:
            # Judging an entry by its neighbours keeps the small eigenvalues of a graded matrix, but may take long.
            floor = NEGLIGIBLE if sweeps < 10 else DBL_EPSILON / 2
            last = first
            while last < side - 1 and fabs(e[last]) > DBL_EPSILON / 2 * (fabs(d[last]) + fabs(d[last + 1])) + floor:
                last += 1
            if last == first:
                break
            if sweeps == 60:
                return False
            _ql_sweep(d, e, first, last, spectrum.vectors, side)
            sweeps += 1
    _sort_pairs(d, spectrum.vectors, side)
    return True


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _multiply_reflections(spectrum: SpectrumPointer) -> Vectorised:
    """Set the vectors to Q'."""
    side, V = spectrum.side, spectrum.vectors
    clear(V, side * side)
    for k in range(side):
        V[k * side + k] = 1.0
    for k in range(side - 3, -1, -1):
        v = spectrum.matrix + k * side
        for i in range(k + 1, side):
            total = 0.0
            for j in range(k + 1, side):
                total += V[i * side + j] * v[j]
            total *= spectrum.taus[k]
            for j in range(k + 1, side):
                V[i * side + j] -= total * v[j]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _ql_sweep(d: Vector, e: Vector, first: Size, last: Size, V: Vector, side: Size) -> Vectorised:
    """One implicit step on the unreduced block from first to last. Its rotations are also applied to the rows of V."""
    half_gap = (d[first + 1] - d[first]) / 2
    shift = d[first] - e[first] ** 2 / (half_gap + copysign(sqrt(half_gap**2 + e[first] ** 2), half_gap))
    g, sine, cosine, change = d[last] - shift, 1.0, 1.0, 0.0
    for i in range(last - 1, first - 1, -1):
        bulge, kept = sine * e[i], cosine * e[i]
        e[i + 1] = radius = sqrt(bulge * bulge + g * g)
        if radius < 1e-150:  # The squares have underflowed, so the block splits here.
            d[i + 1] -= change
            e[i + 1] = e[last] = 0.0
            return
        sine, cosine = bulge / radius, g / radius
        lower = d[i + 1] - change
        mixed = (d[i] - lower) * sine + 2 * cosine * kept
        change = sine * mixed
        d[i + 1], g = lower + change, cosine * mixed - kept
        above, below = V + i * side, V + (i + 1) * side
        for j in range(side):
            above[j], below[j] = cosine * above[j] - sine * below[j], sine * above[j] + cosine * below[j]
    d[first] -= change
    e[first], e[last] = g, 0.0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _sort_pairs(values: Vector, V: Vector, side: Size) -> cython.void:
    for i in range(side - 1):
        lowest = i
        for k in range(i + 1, side):
            lowest = k if values[k] < values[lowest] else lowest
        if lowest != i:
            values[i], values[lowest] = values[lowest], values[i]
            for j in range(side):
                V[i * side + j], V[lowest * side + j] = V[lowest * side + j], V[i * side + j]
