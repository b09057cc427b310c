"""The time of a subject's first record."""

from __future__ import annotations

import dataclasses

from jaxcausal.data.records.query import RecordQuery, with_checked_keywords
from jaxcausal.errors import one_of


@with_checked_keywords
@dataclasses.dataclass(frozen=True, kw_only=True)
class First(RecordQuery):
    """The time of each subject's first such record, as time zero or as an event of `Records`.

    Whoever has had the event by time zero is not at risk of it, and the flow chart excludes them.

    Args:
        table: The name of one of the `tables`. For an event it may be a column of the subjects'
            table instead, such as a date of death, that is blank for those who have none.
        where: As in `Ever`.
        after_origin: The event is the first record after time zero, and earlier ones exclude
            nobody.

    Example:
        >>> import pandas as pd
        >>> subjects = pd.DataFrame({"id": [1, 2], "exit": [90, 90]})
        >>> tables = {"rx": pd.DataFrame({"id": [1, 2], "day": [10, 20]})}
        >>> tables["strokes"] = pd.DataFrame({"id": [2], "day": [50]})
        >>> times = {"origin": jc.First("rx"), "event": jc.First("strokes"), "stop": "exit"}
        >>> records = jc.Records(subjects, tables, id="id", time="day", **times)
        >>> records.to_frame()[["stop", "event"]].to_numpy().tolist()
        [[80.0, 0.0], [30.0, 1.0]]
    """

    after_origin: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("after_origin", self.after_origin, (False, True))
