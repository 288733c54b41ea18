"""One warning for each fault, however many partitions found it."""

from gee3._errors import Note

_PARTIAL = " Other partitions have the same fault; this describes one of them."


def _fault(note: Note) -> tuple[str, str]:
    """What a note is about and what it advises. Counts and examples stand between the two."""
    subject, found, _ = note.message.partition(" is ")
    return subject if found else "", note.message.rpartition(". ")[2]


def merge_notes(notes: list[list[Note]]) -> list[Note]:
    """The first note on each fault, from the notes of each partition."""
    faults: dict[tuple[str, str], dict[Note, None]] = {}
    for note in (note for own in notes for note in own):
        faults.setdefault(_fault(note), {})[note] = None
    return [
        first._replace(message=first.message + _PARTIAL) if others else first
        for first, *others in faults.values()
    ]
