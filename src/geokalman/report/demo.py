"""The document of `geokalman demo`: that of `run`, with the errors against the truth."""

from dataclasses import replace

import numpy as np

from geokalman._units import Z95
from geokalman.analysis.crank import RISE
from geokalman.report.document import Document
from geokalman.report.run import RunReport
from geokalman.report.units import format_length


def demo_document(report: RunReport, seed: int) -> Document:
    document, up, truth = report.document(), report.points[0].axes[2], report.truth["up"]
    raw, smoothed = (
        np.sqrt(np.mean((values - truth) ** 2)) for values in (up.observed, up.path.displacement)
    )
    inside = np.mean(np.abs(up.path.displacement - truth) <= Z95 * up.path.std)
    notes = (
        f"These data are simulated: an antenna is raised by {format_length(RISE)} every 2 minutes, "
        f"{format_length(truth[-1])} in all, under coloured noise.",
        f"The height's RMS error is {format_length(raw)} as observed and {format_length(smoothed)} as estimated; "
        f"the truth is inside the band {100 * inside:.0f} % of the time.",
    )
    return replace(document, command="demo", notes=notes, settings={**document.settings, "seed": seed})
