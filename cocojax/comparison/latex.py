"""Text as LaTeX that prints it."""

import unicodedata

_LOWER_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_LOWER_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_UPPER_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SYMBOLS = "pm times cdot leq geq neq approx infty surd to in mu nabla ell"
_MATHEMATICS = {
    **dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _LOWER_GREEK.split(), strict=True)),
    **dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", _UPPER_GREEK.split(), strict=True)),
    **dict(zip("±×·≤≥≠≈∞√→∈µ∇ℓ", _SYMBOLS.split(), strict=True)),
}
_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # They would extend a row's \\.
    **{character: f"$\\{name}$" for character, name in _MATHEMATICS.items()},
    **{character: f"$_{digit}$" for digit, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{character: f"$^{digit}$" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "ο": "o",
}
# pdfLaTeX reads these, and the Latin letters up to that one, as UTF-8.
_PUNCTUATION, _LAST_LATIN = "–—‘’“”…€", "ž"


def escaped(text: str) -> str:
    printable = filter(str.isprintable, unicodedata.normalize("NFC", text))
    latex = "".join(_ESCAPES.get(character, character) for character in printable)
    return latex.replace("--", "-{}-").replace("--", "-{}-")  # Or they would join into a dash.


def with_engine_note(latex: str) -> str:
    """With a first line that says so, if pdfLaTeX cannot set some of its characters."""
    foreign = sorted({c for c in latex if c > _LAST_LATIN and c not in _PUNCTUATION})
    note = f"% Compile with XeLaTeX or LuaLaTeX, and a font that has {''.join(foreign)}\n"
    return note * bool(foreign) + latex
