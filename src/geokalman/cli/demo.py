"""`geokalman demo`."""

from pathlib import Path

from geokalman.cli.output import OutputFolder, Parquet, Report, finish


def demo(
    output: OutputFolder = Path("geokalman-demo"), report: Report = True, parquet: Parquet = False
) -> None:
    """Run the main job on a simulated experiment whose truth is known."""
    from geokalman.workflows.demo import run_demo

    finish(run_demo(), output, report, parquet)
