"""Text as LaTeX that prints it, whatever characters it holds."""

from __future__ import annotations

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


def _greek(name: str) -> str:
    case = "CAPITAL" if name[0].isupper() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_COMMANDS = str.maketrans(
    {
        **{x: f"\\{x}" for x in "&%$#_{}"},
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "\\": r"\textbackslash{}",
        # In LaTeX's usual fonts these five would print as other signs.
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        # pdflatex stops at these, which are common in units and in the names of subgroups.
        "\N{MINUS SIGN}": "$-$",
        "∞": r"$\infty$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "≠": r"$\neq$",
        "≈": r"$\approx$",
        **{_greek(name): f"$\\{name}$" for name in _GREEK.split()},
    }
)


def escaped(text: str) -> str:
    """pandas' own escaping leaves <, > and |, and what LaTeX reads after the end of a row."""
    text = re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", unicodedata.normalize("NFC", text)).strip()
    text = text.translate(_COMMANDS)
    text = re.sub(r"([-',])(?=\1)", r"\1{}", text)  # two in a row would become one dash or quote
    return re.sub(r"^[\[*]", r"{\g<0>}", text)  # or it would be an option of the \\ before it
