"""The ways of writing a negative number, as regular expressions for Python and Arrow alike."""

# The hyphen, the minus sign, and the dashes that word processors put in their place.
MINUS = "[-\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d]"
SPACE = "[ \u00a0\u2009\u202f]"

_AROUND = f"(?:{MINUS}|{SPACE}|[()\uff08\uff09'\"$€£])*"
_DIGITS = f"[.,]?\\d(?:[\\d.,'\u2019]|{SPACE}\\d\\d\\d)*(?:[eE](?:{MINUS}|\\+)?\\d+)?"
# Digits with nothing but signs around them: a number to a person, if not always to a parser.
# A plus after them makes a label, as in the grade 2+.
NUMBER_LIKE = f"\\+?{_AROUND}{_DIGITS}{_AROUND}"


def with_minus(digits: str) -> str:
    """A pattern for -2."""
    return f"{MINUS}{SPACE}*(?:{digits})"


def as_in_accounts(digits: str) -> str:
    """A pattern for (2) and 2-, which spreadsheets and accounting programs write for -2."""
    return f"\\({SPACE}*(?:{digits}){SPACE}*\\)|(?:{digits}){SPACE}*{MINUS}"


def negative(digits: str) -> str:
    return f"{with_minus(digits)}|{as_in_accounts(digits)}"
