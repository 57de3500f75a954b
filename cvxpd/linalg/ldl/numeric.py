"""Supernodal LDL' without pivoting. Short columns update the rest at once, and panels gather their updates.

The values hold the unit triangle L, in the layout of `panels.py`. D is kept apart.
"""

import numpy as np

from cvxpd.kernels.helpers import subtract_product
from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Marks, Positions
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.etree import inverse
from cvxpd.linalg.ldl.symbolic import WIDEST, Layout

#: The multiplications that repay a call to BLAS.
LARGE_PRODUCT = 600
#: The columns of a panel that are factored between two such calls.
STRIP = 8
#: So many consecutive places are quicker to add to as a vector.
LONG_RUN = 8


class Supernodal:
    def __init__(self, layout: Layout) -> None:
        self._layout, panels, side = layout, layout.panels, layout.order.size
        heights = np.diff(panels.pointers)
        self._values, self._pivots, self._x = np.empty(panels.offsets[-1]), np.empty(side), np.empty(side)
        self._buffer = np.empty((int(heights.max()) + WIDEST) * int(np.diff(panels.starts).max()) + WIDEST**2)
        #: The column of each entry of the short columns.
        self._columns = np.repeat(np.arange(layout.shorts, dtype=np.uint32), heights[: layout.shorts] - 1)
        below = np.ones(panels.pointers[layout.shorts], bool)
        below[panels.pointers[: layout.shorts]] = False
        self._rows, self._entries = panels.rows[: below.size][below], np.empty(self._columns.size)

    def factor(self, data: Array) -> Array:
        """Returns the pivots. After one that is zero, the factor is of no use."""
        (_, panels, shorts, slots, updates), values, pivots = self._layout, self._values, self._pivots
        _factor_shorts(values, data, slots, panels.pointers, updates, shorts, pivots, self._entries)
        waiting, following, used = np.full((3, panels.starts.size), -1)
        places, relative = np.empty((2, pivots.size), np.uint32)
        _factor_panels(values, pivots, *panels, shorts, waiting, following, used, places, relative, self._buffer)
        return pivots

    def solve(self, b: Array) -> Array:
        order, panels, shorts, _, _ = self._layout
        factor = self._values, self._pivots, *panels[:4], shorts, self._entries, self._rows, self._columns
        _solve(*factor, order, b, solution := np.empty(b.size), self._x, self._buffer)
        return solution

    def half_solved(self, rows: Array, nodes: Array) -> tuple[Array, Array]:
        """All columns must be short. Rows of L^-1 B that must be zero are left unset, and get an infinite pivot."""
        side, width = self._pivots.size, rows.shape[1]
        images, used, places = np.empty((side, width)), np.zeros(side, bool), inverse(self._layout.order)[nodes]
        images[places], used[places] = rows, True
        _forward_rows(self._entries, self._rows, self._columns, width, images.ravel(), used)
        return images, np.where(used, self._pivots, np.inf)


@loops()
def _factor_shorts(
    values: Array,
    data: Array,
    slots: Integers,
    pointers: Positions,
    updates: Positions,
    shorts: int,
    pivots: Array,
    entries: Array,
) -> None:
    for place in range(values.size):
        values[place] = 0.0
    for entry in range(data.size):
        values[np.uint64(slots[entry])] = data[entry]
    done, kept = np.uint64(0), np.uint64(0)
    for column in range(shorts):
        pivots[column] = values[pointers[column]]
        reciprocal, end = 1 / pivots[column], pointers[column + 1]
        for j in range(pointers[column] + 1, end):
            entries[kept] = multiplier = values[j] * reciprocal
            kept += np.uint64(1)
            for i in range(j, end):
                values[updates[done]] -= multiplier * values[i]
                done += np.uint64(1)


@loops()
def _factor_panels(
    values: Array,
    pivots: Array,
    starts: Positions,
    pointers: Positions,
    offsets: Integers,
    rows: Positions,
    owner: Positions,
    shorts: int,
    waiting: Integers,
    following: Integers,
    used: Integers,
    places: Positions,
    relative: Positions,
    buffer: Array,
) -> None:
    """A finished panel waits in the list of the next panel that it updates, and has `used` so many of its rows."""
    for target in range(shorts, starts.size - 1):
        start, stop, reach = (
            np.int64(starts[target]),
            np.int64(starts[target + 1]),
            rows[pointers[target] : pointers[target + 1]],
        )
        goal = values[offsets[target] :]
        for i in range(reach.size):
            places[reach[i]] = i
        source = waiting[target]
        while source >= 0:
            next_source, first = following[source], used[source]
            own = rows[pointers[source] + first : pointers[source + 1]]
            count = 0
            while count < own.size and own[count] < stop:
                count += 1
            for i in range(own.size):
                relative[i] = places[own[i]]
            panel, weights = values[offsets[source] + first :], pivots[starts[source] : starts[source + 1]]
            _update(goal, reach.size, relative[: own.size], count, panel, first + own.size, weights, buffer)
            if count < own.size:
                used[source], later = first + count, owner[own[count]]
                following[source], waiting[later] = waiting[later], source
            source = next_source
        _factor_panel(goal, reach.size, pivots[start:stop], buffer)
        if stop - start < reach.size:
            used[target], later = stop - start, owner[reach[stop - start]]
            following[target], waiting[later] = waiting[later], target


def _update(
    goal: Array,
    goal_height: int,
    places: Positions,
    count: int,
    panel: Array,
    height: int,
    pivots: Array,
    buffer: Array,
) -> None:
    """Subtract L D L' from the goal, for the first `count` columns. Row i of the panel is its row `places[i]`."""
    length, width = places.size, pivots.size
    run = length - 1  # From here on the places are consecutive, as those of a dense border are.
    while run > 0 and places[run - 1] + 1 == places[run]:
        run -= 1
    if width == 1:
        for j in range(count):
            _add_at(goal[places[j] * goal_height :], places, j, run, -panel[j] * pivots[0], panel)
        return
    scaled, product = _scaled(panel, height, count, pivots, buffer), buffer[count * width :]
    if not run:
        corner = goal[places[0] * (goal_height + 1) :]
        _subtract(corner, goal_height, 1.0, panel, height, scaled, length, count, width)
        return
    _subtract(product, length, 0.0, panel, height, scaled, length, count, width)
    for j in range(count):
        _add_at(goal[places[j] * goal_height :], places, j, run, 1.0, product[j * length :])


def _add_at(y: Array, places: Positions, first: int, run: int, factor: float, x: Array) -> None:
    """Add factor * x[i] at places[i], from the first i on."""
    run = max(run, first) if places.size - max(run, first) >= LONG_RUN else places.size
    for i in range(first, run):
        y[places[np.uint64(i)]] += factor * x[np.uint64(i)]
    if run < places.size:
        _add_multiple(y[places[run] : places[run] + places.size - run], factor, x[run:])


def _factor_panel(panel: Array, height: int, pivots: Array, buffer: Array) -> None:
    for strip in range((pivots.size + STRIP - 1) // STRIP):
        first, last = STRIP * strip, min(STRIP * (strip + 1), pivots.size)
        if first:
            scaled = _scaled(panel[first:], height, last - first, pivots[:first], buffer)
            _subtract(
                panel[first * (height + 1) :],
                height,
                1.0,
                panel[first:],
                height,
                scaled,
                height - first,
                last - first,
                first,
            )
        for j in range(first, last):
            column = panel[j * (height + 1) : (j + 1) * height]
            for k in range(first, j):
                earlier = panel[k * height + j :]
                _add_multiple(column, -earlier[0] * pivots[k], earlier)
            pivots[j] = column[0]
            reciprocal = 1 / column[0]
            for i in range(column.size):
                column[i] *= reciprocal


def _scaled(panel: Array, height: int, count: int, pivots: Array, buffer: Array) -> Array:
    """The first rows of L D."""
    for k in range(pivots.size):
        column, scaled = panel[k * height :], buffer[k * count :]
        for j in range(count):
            scaled[j] = column[j] * pivots[k]
    return buffer


def _subtract(c: Array, c_step: int, kept: float, a: Array, a_step: int, b: Array, m: int, n: int, k: int) -> None:
    """`subtract_product` for a B without gaps, by plain loops if it is small."""
    if m * n * k > LARGE_PRODUCT:
        subtract_product(c, c_step, kept, a, a_step, b, n, m, n, k)
        return
    for j in range(n):
        column = c[j * c_step : j * c_step + m]
        if not kept:
            for i in range(m):
                column[i] = 0.0
        for p in range(k):
            _add_multiple(column, -b[p * n + j], a[p * a_step :])


def _add_multiple(y: Array, factor: float, x: Array) -> None:
    for i in range(y.size):
        y[i] += factor * x[i]


@loops()
def _solve(
    values: Array,
    pivots: Array,
    starts: Positions,
    pointers: Positions,
    offsets: Integers,
    rows: Positions,
    shorts: int,
    entries: Array,
    entry_rows: Positions,
    entry_columns: Positions,
    order: Positions,
    b: Array,
    solution: Array,
    x: Array,
    own: Array,
) -> None:
    """The short columns are one list of entries, which has no branch to guess. A panel works on its `own` part of x."""
    for j in range(x.size):
        x[j] = b[order[j]]
    for k in range(entries.size):
        x[entry_rows[k]] -= entries[k] * x[entry_columns[k]]
    for panel in range(shorts, starts.size - 1):
        reach, width = rows[pointers[panel] : pointers[panel + 1]], np.int64(starts[panel + 1] - starts[panel])
        for i in range(reach.size):
            own[i] = x[reach[i]]
        _forward(values[offsets[panel] :], width, own[: reach.size])
        for i in range(reach.size):
            x[reach[i]] = own[i]
    for j in range(x.size):
        x[j] /= pivots[j]
    for panel in range(starts.size - 2, shorts - 1, -1):
        reach, width = rows[pointers[panel] : pointers[panel + 1]], np.int64(starts[panel + 1] - starts[panel])
        for i in range(reach.size):
            own[i] = x[reach[i]]
        _backward(values[offsets[panel] :], width, own[: reach.size])
        for j in range(width):
            x[reach[j]] = own[j]
    for done in range(entries.size):
        last = np.uint64(entries.size - 1 - done)
        x[entry_columns[last]] -= entries[last] * x[entry_rows[last]]
    for j in range(x.size):
        solution[order[j]] = x[j]


@loops()
def _forward_rows(
    entries: Array, entry_rows: Positions, entry_columns: Positions, width: int, images: Array, used: Marks
) -> None:
    for k in range(entries.size):
        if used[entry_columns[k]]:
            own = images[entry_rows[k] * width : (entry_rows[k] + 1) * width]
            if not used[entry_rows[k]]:
                own[:], used[entry_rows[k]] = 0.0, True
            _add_multiple(own, -entries[k], images[entry_columns[k] * width :])


def _forward(panel: Array, width: np.int64, x: Array) -> None:
    """Substitution through one panel. Four columns go together, so that x is read and written a quarter as often."""
    height = x.size
    for group in range(width // 4):
        j = 4 * group
        a, b, c, d = _four_columns(panel, height, j)
        p = x[j]
        q = x[j + 1] - a[1] * p
        r = x[j + 2] - a[2] * p - b[2] * q
        s = x[j + 3] - a[3] * p - b[3] * q - c[3] * r
        x[j + 1], x[j + 2], x[j + 3], rest = q, r, s, x[j + 4 :]
        for i in range(rest.size):
            rest[i] -= a[i + 4] * p + b[i + 4] * q + c[i + 4] * r + d[i + 4] * s
    for j in range(width - width % 4, width):
        _add_multiple(x[j + 1 :], -x[j], panel[j * (height + 1) + 1 :])


def _backward(panel: Array, width: np.int64, x: Array) -> None:
    """The same through its transpose."""
    height = x.size
    for j in range(width - 1, width - width % 4 - 1, -1):
        known, column, p = x[j + 1 :], panel[j * (height + 1) + 1 :], 0.0
        for i in range(known.size):
            p += column[i] * known[i]
        x[j] -= p
    for group in range(width // 4 - 1, -1, -1):
        j = 4 * group
        (a, b, c, d), known = _four_columns(panel, height, j), x[j + 4 :]
        p = q = r = s = 0.0
        for i in range(known.size):
            p, q, r, s = (
                p + a[i + 4] * known[i],
                q + b[i + 4] * known[i],
                r + c[i + 4] * known[i],
                s + d[i + 4] * known[i],
            )
        x[j + 3] = s = x[j + 3] - s
        x[j + 2] = r = x[j + 2] - r - c[3] * s
        x[j + 1] = q = x[j + 1] - q - b[2] * r - b[3] * s
        x[j] -= p + a[1] * q + a[2] * r + a[3] * s


def _four_columns(panel: Array, height: int, j: int) -> tuple[Array, Array, Array, Array]:
    """From column j on, each from row j down."""
    corner = panel[j * (height + 1) :]
    return corner, corner[height:], corner[2 * height :], corner[3 * height :]
