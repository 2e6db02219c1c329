"""What axes are called. A case names no units, except that a geographic mesh is in km."""

from dataclasses import dataclass, field
from datetime import timedelta

from fem_epi.case.groups.groups import Groups
from fem_epi.output.result import Result
from fem_epi.output.sums import stored_groups
from fem_epi.tables.dates import Calendar, read_calendar
from fem_epi.words import listed


@dataclass(frozen=True)
class Labels:
    """All are plain text. `dimension` is 0 for a well-mixed model."""

    dimension: int
    time_unit: str
    length_unit: str
    calendar: Calendar = field(default_factory=Calendar)

    @classmethod
    def of(cls, result: Result, time_unit: str = "", length_unit: str = "") -> "Labels":
        mesh, time = result.mesh, result.summary["case"]["time"]
        calendar = read_calendar(time.get("start"), time["unit"])
        time_unit = time_unit or time["unit"] or ("days" if calendar.start else "")
        return cls(
            mesh.dimension if mesh else 0, time_unit, "km" if mesh and mesh.crs else length_unit, calendar
        )

    @property
    def time(self) -> str:
        return _with_unit("time t", self.time_unit)

    @property
    def per_time(self) -> str:
        """The unit in the singular: day for days, but s for s."""
        return self.time_unit.removesuffix("s") if len(self.time_unit) > 3 else self.time_unit or "unit time"

    @property
    def measure_unit(self) -> str:
        return self.length_unit and self.length_unit + ("", "", "²", "³")[self.dimension]

    @property
    def total(self) -> str:
        if not self.dimension:
            return "population"
        return "people" if self.length_unit else "total over the domain"

    @property
    def rate(self) -> str:
        return f"{'people' if self.length_unit else 'number'} per {self.per_time}"

    @property
    def growth(self) -> str:
        return f"growth rate (per {self.per_time})"

    @property
    def eigenvalue(self) -> str:
        return _with_unit("Laplacian eigenvalue λ", self.length_unit and f"1/{self.length_unit}²")

    def moment(self, t: float) -> str:
        """With its date, if the case has a calendar."""
        time = f"t = {t:.6g} {self.time_unit}".strip()
        return f"{time} ({self.date(t)})" if self.calendar.start else time

    def brief(self, t: float) -> str:
        return self.date(t) if self.calendar.start else self.moment(t)

    def date(self, t: float) -> str:
        """The day that `t` falls in, and the time of day too where time is counted in less than days."""
        hourly = self.calendar.date(1) - self.calendar.date(0) < timedelta(days=1)
        return self.calendar.date(t).isoformat(" ", "minutes")[: None if hourly else len("2020-02-23")]

    def length(self, axis: str) -> str:
        return _with_unit(axis, self.length_unit)

    def density(self, name: str) -> str:
        if not self.dimension:
            return name
        measure = self.measure_unit or ("", "unit length", "unit area", "unit volume")[self.dimension]
        return f"{name} (per {measure})"


def infected(result: Result) -> tuple[str, ...]:
    return tuple(result.summary["case"]["model"].get("infected", ()))


def groups_of(result: Result) -> Groups | None:
    return stored_groups(result.summary["case"])


def bare(names: tuple[str, ...], groups: Groups | None) -> tuple[str, ...]:
    """Returns the names without their groups, each once: S and I for S_child, S_old and I_old."""
    return tuple(dict.fromkeys(groups.split(name)[0] for name in names)) if groups else names


def title_of(result: Result) -> str:
    """Returns the case's title. Older runs stored "custom" for none, and get a description of their model."""
    title = str(result.summary["title"])
    names = bare(result.compartments, groups_of(result))
    return title if title != "custom" else f"A model of {listed(names, 8, ' and ')}"


def sum_name(names: tuple[str, ...]) -> str:
    return " + ".join(names) if len(names) <= 4 else "all infected"


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
