"""An attribute that is computed on first use, without a lock.

Python 3.11's `functools.cached_property` holds one lock for each attribute, shared by all instances. Solves in several
threads would queue for it, and a child that was forked while another thread held it would wait for ever.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.object import PyObject_GenericSetAttr

__all__ = ["cached_property"]


@cython.final
@cython.cclass
class _Cached:
    """Stores the value in the instance, where later reads find it before they reach this descriptor.

    Two threads that share an instance may both compute the value.
    """

    compute: Any
    name: str

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute = compute

    def __set_name__(self, owner: Any, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        value = self.compute(instance)
        PyObject_GenericSetAttr(instance, self.name, value)  # Asking for `__dict__` would slow every later attribute.
        return value


if TYPE_CHECKING:
    from functools import cached_property
else:
    cached_property = _Cached
