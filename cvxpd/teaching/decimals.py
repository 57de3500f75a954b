"""Numbers written with enough digits that what a page says of them stays true when they are read back."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from math import floor, log10

#: A number that is exact with this many significant digits was probably typed, and is printed in full.
TYPED_DIGITS = 12
#: The significant digits of an advised change: few if a larger change would do too, and many if it must be exact.
ONE_SIDED_DIGITS, EXACT_DIGITS = 5, 10
MOST_DIGITS = 15
#: The relative error of a computed change. Within it, a round number is taken to be the exact answer.
ACCURACY = 1e-9


def spell_number(number: complex, digits: int) -> str:
    """In full if it was typed, and otherwise to this many significant digits."""
    typed = f"{number:.{TYPED_DIGITS}g}"
    return typed if complex(typed) == number else f"{number:.{digits}g}"


def digits_to_show(difference: float, size: float, digits: int) -> int:
    """How many significant digits of a number of this size show that many digits of a difference in it."""
    extra = floor(log10(size)) - floor(log10(difference)) if 0 < difference < size else 0
    return min(digits + extra, MOST_DIGITS)


def spell_advised(value: complex, change: complex, one_sided: bool, accuracy: float = ACCURACY) -> str:
    """A number that has moved by `change` to become `value`, rounded further in the same direction.

    `one_sided` says that any larger change would do too, as in an inequality.
    """
    if isinstance(value, complex):
        real = spell_advised(value.real, change.real, one_sided)
        imaginary = spell_advised(value.imag, change.imag, one_sided)
        return f"{real}{'' if imaginary.startswith('-') else '+'}{imaginary}j"
    size, distance = abs(value), abs(change)
    error = accuracy * min(distance, max(size, 1.0))
    if size <= error:
        return "0"
    if one_sided:
        digits = round_digits = digits_to_show(distance, size, ONE_SIDED_DIGITS)
    else:  # An equation should also hold to an absolute tolerance.
        digits = digits_to_show(min(distance, 1.0) or 1.0, size, EXACT_DIGITS)
        round_digits = digits - 3
    rounded = float(f"{value:.{round_digits}g}")
    last_place = 10.0 ** (floor(log10(size)) + 1 - round_digits)
    if abs(rounded - value) > max(min(error, last_place / 100), 4e-16 * size):
        rounded = float(Context(digits, ROUND_CEILING if change > 0 else ROUND_FLOOR).create_decimal(value))
    return f"{rounded:.{MOST_DIGITS}g}"
