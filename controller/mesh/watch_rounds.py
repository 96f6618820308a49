"""What `meshkey watch` does in each round, before it decides by the rules in `watching.py`."""

from .calls import Caller
from .ceremonies import CeremonyStopped
from .survey import Survey
from .syncing import catch_up, introduce, survey_and_examine
from .watching import Policy, Watcher


class WatchRounds:
    """Keeps, from one round to the next, what the routers have been told."""

    def __init__(self, policy: Policy) -> None:
        self.watcher = Watcher(policy)
        self._introduced: dict[str, set[str]] = {}

    async def look_and_tell(self, caller: Caller) -> Survey:
        """Survey, and pass the manifest and the neighbours' addresses on where they are missing."""
        survey = await survey_and_examine(caller)
        near = {name: set(survey.neighbours[name]) for name in survey.reports}
        if near != self._introduced:
            await introduce(caller, survey)
            self._introduced = near
        return await catch_up(caller, survey)

    def note_failure(self, error: Exception, now: float) -> None:
        """An accusation that cannot be checked counts against nobody."""
        if isinstance(error, CeremonyStopped) and not error.blame.accuser:
            self.watcher.note_failure(error.blame.culprit, now)
