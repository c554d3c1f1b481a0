"""The settings of a backlog: those of `run`, and the references for files of shots."""

from dataclasses import dataclass
from typing import Any

from geokalman._options import Settings
from geokalman.analysis.settings import RunSettings
from geokalman.survey.settings import ReferenceSettings


@dataclass(frozen=True, kw_only=True)
class BatchSettings(ReferenceSettings, RunSettings):
    def shared_with(self, job: type[Settings]) -> dict[str, Any]:
        """The arguments for the job that is done on one campaign."""
        return {name: getattr(self, name) for name in job.options() if name in self.options()}
