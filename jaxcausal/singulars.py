"""Messages are written for a count of many. This puts them right when the count is 1."""

import re

NOUNS = "subject|row|event|outcome|decision|period|cluster|replicate|column|value|term|step"
VERBS = {"have": "has", "are": "is", "were": "was", "carry": "carries", "switch": "switches"}
VERBS |= {verb: f"{verb}s" for verb in ("come", "leave", "skip", "stop", "start")}
BETWEEN = r"(?: in arm '[^']*')?(?: \([^()]*\))?(?: who)? "  # a noun and its verb
QUOTED = r"(?<!\w)'[^']*'"  # a name of the user's, which is left as it is
ONE = re.compile(
    rf"{QUOTED}|(?<![\w.,-])(?P<noun>1 (?:competing )?(?:{NOUNS}))s\b"
    rf"(?:(?P<between>{BETWEEN})(?P<verb>{'|'.join(VERBS)})\b)?"
)


def in_singular(text: str) -> str:
    """Turn "1 subjects in arm 'a' are lost" into "1 subject in arm 'a' is lost"."""

    def agreed(found: re.Match[str]) -> str:
        if found["noun"] is None:
            return found[0]
        return found["noun"] + (found["between"] + VERBS[found["verb"]] if found["verb"] else "")

    return ONE.sub(agreed, text)
