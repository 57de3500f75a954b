from cvxpd.core.c cimport Indices, Marks, Size, Vector

cdef object empty(Size size)
cdef object zeros(Size size)
cdef object copied(Vector values, Size size)
cdef object as_doubles(object values)
cdef Vector data(object array, Size size) except NULL
cdef Indices index_data(object array, Size size) except NULL
cdef Marks mark_data(object array, Size size) except NULL

cdef class Storage:
    cdef list _held
    cdef object _keep(self, object array)
    cdef Vector new_vector(self, Size size) except NULL
    cdef Vector new_scratch(self, Size size) except NULL
    cdef Indices new_indices(self, Size size) except NULL
    cdef Marks new_marks(self, Size size) except NULL
    cdef Vector hold(self, object values, Size size) except NULL
    cdef Indices hold_indices(self, object values, Size size, Size bound) except NULL
    cdef Marks hold_marks(self, object values, Size size) except NULL
