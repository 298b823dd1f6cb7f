"""A user's name within a formula. It is never read as markup."""

import re

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_LETTERS = dict(zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK.split()))
_ESCAPED = {character: f"\\{character}" for character in "#$%&_{} "} | {
    "\\": r"\backslash{}",
    "^": r"\hat{}",
    "~": r"\sim{}",
    "–": r"\text{--}",
    **{letter: f"\\{word}{{}}" for letter, word in _LETTERS.items()},
}


def name_in_text(name: str) -> str:
    """One that could be taken for a formula, such as `jobs=0`, becomes the index of an x."""
    return name if re.fullmatch(r"[^\W\d][\w.']*(\[[^\[\]]+\])?", name) else f"x[{name}]"


def name_in_latex(name: str) -> str:
    """A letter is in italics, and a word is upright. An index in brackets becomes a subscript."""
    if match := re.fullmatch(r"([^\[]+)\[(.*)\]", name_in_text(name), re.S):
        return f"{{{name_in_latex(match[1])}}}_{{{_upright(match[2].replace(', ', ','))}}}"
    if (word := _LETTERS.get(name, name)) in _LETTERS.values():
        return f"\\{word}"
    return name if len(name) == 1 and name.isalpha() else _upright(name)


def _upright(text: str) -> str:
    escaped = "".join(_ESCAPED.get(c, c if c.isprintable() else r"\ ") for c in text)
    return rf"\mathrm{{{escaped}}}"
