"""Sentences about all that is left out of a series or mended in it, each with its count."""

from collections.abc import Iterable, Sequence

from fem_epi.fitting.rows import WHOLE
from fem_epi.tables.dates import Calendar

MOST_LISTED = 5


class Notes:
    """`group` is the one that further remarks are about, if the rows have groups."""

    def __init__(self, calendar: Calendar, regions: Sequence[str]) -> None:
        self._calendar, self._regions = calendar, regions
        self.group = ""
        self._sentences: list[str] = []
        self._remarks: dict[tuple[str, str], list[tuple[str, float, float]]] = {}

    def add(self, sentence: str) -> None:
        if sentence not in self._sentences:
            self._sentences.append(sentence)

    def remark(
        self, remark: str, place: int, times: Iterable[float], amount: float = 0.0, mend: str = ""
    ) -> None:
        """Notes the times of one place to which a remark applies, and the `amount` that they hold."""
        name = f"{self.region(place)} {self.group}".strip()
        for number, t in enumerate(times):
            self._remarks.setdefault((remark, mend), []).append((name, t, 0.0 if number else amount))

    def when(self, t: float) -> str:
        return self._calendar.texts([t])[0] if self._calendar.start else f"t = {t:g}"

    def region(self, place: int) -> str:
        return "" if place == WHOLE else self._regions[place]

    def sentences(self) -> list[str]:
        found = list(self._sentences)
        for (remark, mend), rows in self._remarks.items():
            first = ", ".join(f"{name} {self.when(t)}".strip() for name, t, _ in rows[:MOST_LISTED])
            amount = sum(row[2] for row in rows)
            count = f"{len(rows):,} in all" + (f", which hold {amount:,.10g}" if amount else "")
            found.append(f"{remark}: {first}{', ...' * (len(rows) > MOST_LISTED)} ({count}). {mend}".strip())
        return found
