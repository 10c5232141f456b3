"""Pictures as plain data, so that a saved result can still be drawn."""

from dataclasses import dataclass

from probjax.errors import InputError, unknown

STYLES = ("line", "dashed", "steps", "points", "band")


@dataclass(frozen=True)
class Series:
    """One curve. A NaN interrupts it.

    Attributes:
        label: For the legend. Series of one label share a colour; without a label, a series has
            the colour of the one before it.
        x: Any sequence of numbers, as are `y` and `upper`.
        style: "line", "dashed", "points", "steps" (each y holds until the next x), or "band",
            which is filled from `y` to `upper`.
    """

    label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    style: str = "line"
    upper: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.style not in STYLES:
            raise unknown("style", self.style, STYLES)
        if (self.style == "band") != (self.upper is not None):
            raise InputError(
                f"The series {self.label!r} needs `upper` if, and only if, it is a band."
            )
        for name in ("x", "y", "upper"):
            if (values := getattr(self, name)) is not None:
                if len(values) != len(self.x):
                    raise InputError(f"The series {self.label!r} needs one {name} for each x.")
                object.__setattr__(self, name, tuple(map(float, values)))


@dataclass(frozen=True)
class Chart:
    """Several series on one pair of axes.

    Attributes:
        x_label: Without its unit, as is `y_label`.
        y_unit: "bar" (absolute) and "kg/s" are drawn in the study's own units.
        note: A caption.
        node: Where a pressure is, so that it can be drawn as a gauge pressure.
    """

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    x_unit: str = ""
    y_unit: str = ""
    note: str = ""
    node: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "series", tuple(self.series))
