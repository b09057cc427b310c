"""Notes: the arrays that a traced model keeps for the checks and the diagnostics.

Each is declared once, with its shape and its meaning, and its writers and readers import it:

    solve.note(SUBJECT_WEIGHTS, inverse)  # in `Model.estimate`
    solution.notes[SUBJECT_WEIGHTS]  # afterwards, in NumPy

A value is an array, or a NamedTuple of arrays. One whose first axis is as long as the padded
subjects is cut to the real ones. So any other array of open length has a first axis of 1.
"""

from __future__ import annotations

import dataclasses
from typing import Any, Generic, TypeVar

import jax

from jaxcausal.engine.arrays import Array

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Note(Generic[T]):
    """Something that a model may note, whose value has the type `T`."""

    key: str

    def in_arm(self, tag: str) -> Note[T]:
        """One arm's own, where a model holds several. An empty tag gives the note itself."""
        return Note(self.key + tag)


@dataclasses.dataclass(frozen=True)
class ModelNote(Generic[T]):
    """Something that each of several named models notes for itself."""

    template: str  # of the key, with {} for the name

    def of(self, model: str, tag: str = "") -> Note[T]:
        """That of the model with this name, in the arm with this tag."""
        return Note(self.template.format(model + tag))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Notes:
    """What one run of a model has noted."""

    by_key: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __getitem__(self, note: Note[T]) -> T:
        return self.by_key[note.key]

    def __contains__(self, note: Note[Any]) -> bool:
        return note.key in self.by_key

    def get(self, note: Note[Any], default: Array = None) -> Array:
        """A value that only some models note."""
        return self.by_key.get(note.key, default)

    def having(self, note: Note[T], value: T) -> Notes:
        """A copy in which the note has this value."""
        return Notes(self.by_key | {note.key: value})

    def only(self, *notes: Note[Any]) -> Notes:
        return Notes({note.key: self[note] for note in notes if note in self})


# By subject: the weight for treatment and loss, or 0 for one whose outcome does not count.
SUBJECT_WEIGHTS = Note[Array]("weights")
# By subject, for a risk: the weight of the row that tells whether they have the event in time.
RISK_WEIGHTS = Note[Array]("risk weights")
