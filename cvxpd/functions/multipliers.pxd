cdef extern from *:
    # The multiplier of a slack constraint, and of one that no multiplier satisfies.
    const double FLOOR "1e-100"
    const double CAP "1e100"

cdef enum:
    MAX_EVALUATIONS = 200

# All zeros is a search that has never run.
ctypedef struct Search:
    # The multiplier to try next, and after the search its root.
    double x
    # The last root between FLOOR and CAP, and the secant's slope. Like x, they are kept for the next search.
    double anchor
    double slope
    # The bracket.
    double lower
    double upper
    # The multiplier with the least violation so far, and that violation.
    double best
    double best_gap
    # A secant step is taken only while the violation is at most this.
    double goal
    double reach
    double evaluations

cdef enum:
    SEARCH_DOUBLES = 10

cdef void begin_search(Search* search, double first) noexcept nogil
cdef bint advance_search(Search* search, double gap, double size) noexcept nogil
