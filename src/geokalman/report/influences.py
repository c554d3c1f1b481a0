"""The bounds on systematic errors, in the summary and on the page."""

from collections.abc import Mapping
from typing import Any

from geokalman.formats.stored.influences import Budget, Factor
from geokalman.report.document import Section, Table
from geokalman.report.units import format_duration, format_length


def _describe(factor: Factor) -> str:
    if factor.period is not None:
        what = f"a cycle of {format_duration(factor.period)} with any phase"
    elif factor.kind == "speed":
        what = "a steady drift"
    else:
        what = "one value throughout" if factor.persistent else "any value in each epoch"
    return what + (f", on {' and '.join(factor.on)}" if factor.on else "")


def budget_summary(budget: Budget, **entries: Any) -> dict[str, Any]:
    """The `imprecision` entry of summary.json."""
    influences = [
        {
            "name": f.name,
            "radius": f.written,
            "on": f.on or None,
            "persistent": f.persistent,
            "period_s": f.period,
        }
        for f in budget.factors
    ]
    return {"file": budget.path, "influences": influences, **entries}


def budget_section(budget: Budget, shares: Mapping[str, Mapping[str, float]], *remarks: str) -> Section:
    """The budget, and a row of the factors' shares for each label in `shares`."""
    names = [factor.name for factor in budget.factors]
    rows = [
        [label, *map(format_length, (sum(row.values()), *(row[name] for name in names)))]
        for label, row in shares.items()
    ]
    return Section(
        "Imprecision",
        [
            f"The systematic errors in {budget.path} are known only by their bounds. A radius is the most that "
            "they can do to an estimate, and a movement counts only beyond the 95 % band and the radius together.",
            Table(
                ("Influence", "Bound", "Acts as"),
                [[f.name, f"± {f.written}", _describe(f)] for f in budget.factors],
            ),
            *remarks,
            Table(("Radius of", "Total", *names), rows),
        ],
    )
