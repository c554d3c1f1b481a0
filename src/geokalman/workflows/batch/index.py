"""A backlog's own result: its index."""

from os import PathLike
from pathlib import Path

from geokalman._files import locked, scratch_folder, write_bytes
from geokalman.report.render import summary as as_summary
from geokalman.workflows.batch.files import INDEX_FILES
from geokalman.workflows.result import DECIMALS, Result


class BatchResult(Result):
    """Its table is the index. It has no plot."""

    def save(self, folder: str | PathLike[str], *, report: bool = True, parquet: bool = False) -> list[Path]:
        """Write index.csv (or .parquet), index.html unless `report` is false, and summary.json.

        `run_batch` has already done so in its output folder, which is where the page's links lead from.
        """
        with locked(Path(folder)):
            return self.write(Path(folder), report, parquet)

    def write(self, folder: Path, report: bool, parquet: bool) -> list[Path]:
        from geokalman.formats.writing import write_table
        from geokalman.report.render import html

        table = "index.parquet" if parquet else "index.csv"
        documents = {"index.html": html.render(self._document)} if report else {}
        documents["summary.json"] = as_summary.encode(self.summary)
        names = [table, *documents]
        with scratch_folder(folder) as new:
            write_table(new / table, self.table, decimals=DECIMALS)
            for name, content in documents.items():
                write_bytes(new / name, content)
            for name in set(INDEX_FILES) - set(names):
                (folder / name).unlink(missing_ok=True)
            for name in names:
                (new / name).replace(folder / name)
        return [folder / name for name in names]
