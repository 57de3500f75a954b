"""The records of a solve, thinned out as they come so that their memory stays bounded."""

from dataclasses import replace

import numpy as np

from cvxpd.engine.report import Iterate, Progress

MOST_RECORDS, FEWEST_RECORDS = 2000, 8
#: What the iterates of one history may take together.
MOST_BYTES = 200_000_000


class History:
    """Keeps the first and last records, those that open a stage, and those whose iteration is a round number.

    A number is round if it has at most d significant binary digits, so the records lie evenly on a logarithmic axis.
    To make room, d is lowered by one. Stages are thinned in the same way once they take most of the room themselves.
    """

    def __init__(self) -> None:
        self._records: list[tuple[Progress, bool]] = []
        self._iteration_digits = self._stage_digits = MOST_RECORDS.bit_length()

    def records(self) -> list[Progress]:
        return [progress for progress, _ in self._records]

    def add(self, progress: Progress, iterate: Iterate | None = None) -> None:
        progress = replace(progress, _iterate=iterate)
        size = sum(8 * np.size(value) + 200 for value in (iterate or {}).values())
        records = self._records
        opens_stage = not records or progress.stage != records[-1][0].stage
        if len(records) > 1 and not self._keeps(*records[-1]):
            records.pop()
        records.append((progress, opens_stage))
        room = max(FEWEST_RECORDS, min(MOST_RECORDS, MOST_BYTES // max(size, 1)))
        while len(records) > room:
            openers = sum(opens and _is_round(record.stage, self._stage_digits) for record, opens in records)
            if 4 * openers > 3 * room:
                self._stage_digits -= 1
            else:
                self._iteration_digits -= 1
            records[1:-1] = [record for record in records[1:-1] if self._keeps(*record)]

    def _keeps(self, progress: Progress, opens_stage: bool) -> bool:
        marks_stage = opens_stage and _is_round(progress.stage, self._stage_digits)
        return marks_stage or _is_round(progress.iteration, self._iteration_digits)


def _is_round(number: int, digits: int) -> bool:
    """With one digit the powers of two are round. Each digit fewer than one keeps every other one of those."""
    significant = len(f"{number:b}".rstrip("0"))
    return significant <= max(digits, 1) and number.bit_length() % 2 ** max(1 - digits, 0) == 0
