"""Users' text in LaTeX.

Names and titles are always escaped, and so stay text. Only a label's mathematics, between dollar signs, passes as it
is, and only if it is plainly harmless: made of a few known commands, and so well formed that it will compile.
"""

import re
import unicodedata

_LONGEST_LABEL = 300  # characters. A judgement, which also bounds the time that checking a formula can take

# The Greek letters that LaTeX has a command for. The others look like Latin ones.
_GREEK = (  # noqa: SIM905
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
).split()
_SIGNS = {"→": "to", "≥": "geq", "≤": "leq", "≠": "neq", "±": "pm", "∓": "mp", "×": "times", "ℓ": "ell", "·": "cdot"}
_ESCAPES = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: rf"\ensuremath{{\{command}}}" for char, command in _SIGNS.items()},
    **{char: rf"\ensuremath{{{char}}}" for char in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "`": r"{`}",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "’": "'",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "µ": r"\ensuremath{\mu}",
}
# Unicode's combining accents, each with the name of its command.
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0308": '"', "\u030c": "v"}
_SCRIPT_SIGNS = {"<super>": "^", "<sub>": "_"}  # by the tag of a character's decomposition

# The commands that a label's mathematics may use, without their backslashes.
_OTHER_SYMBOLS = ("rightarrow", "ge", "le", "prime", "ast", "ldots", "varphi", "varepsilon")
_SPACES = (",", ";", " ")
_COMMANDS_WITHOUT_ARGUMENT = {*_GREEK, *_SIGNS.values(), *_OTHER_SYMBOLS, *_SPACES}
_COMMANDS_WITH_ARGUMENT = {"bar", "overline", "hat", "tilde", "mathrm", "mathbf", "mathit", "mathcal"}

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.?|\S")  # a command, or one character
_PLAIN_CHARACTER = re.compile(r"[A-Za-z0-9+\-=<>()/.,*|\[\]]")
_STRUCTURE_CHARACTERS = {"^", "_", "{", "}", "'"}

# These match a formula's outline, in which "a" is an atom and "f" is a command that takes one.
_SCRIPTS = r"(?:(?:\^a|'+)(?:_a)?|_a(?:\^a|'+)?)?"  # at most one superscript or run of primes, and one subscript
_ROW_OF_ATOMS = re.compile(f"{_SCRIPTS}(?:f?a{_SCRIPTS})*")
_INNERMOST_GROUP = re.compile(r"\{([^{}]*)\}")


def escape(text: str) -> str:
    r"""Return LaTeX that prints the text as it is, and that plain pdflatex can compile.

    >>> print(escape(r"50% of π_0 \input{x}"))
    50\% of \ensuremath{\pi}\_0 \textbackslash{}input\{x\}
    """
    return "".join(_escape_character(char) for char in text)


def label_as_latex(text: str) -> str:
    r"""Return a label as LaTeX, with its mathematics kept if the label is safe, and otherwise all escaped.

    >>> print(label_as_latex(r"$\pi^0$ & more"))
    $\pi^0$ \& more
    >>> print(label_as_latex(r"$\input{x}$"))
    \$\textbackslash{}input\{x\}\$
    """
    if not is_safe_label(text):
        return escape(text)
    pieces = []
    for index, piece in enumerate(text.split("$")):
        is_formula = index % 2 == 1
        if is_formula:
            pieces.append(re.sub(r"\s", " ", piece))  # a blank line would end the paragraph
        else:
            pieces.append(escape(piece))
    return "$".join(pieces)


def is_safe_label(text: str) -> bool:
    """Return whether a label is short, its dollar signs are paired, and each formula between them is harmless."""
    if len(text) > _LONGEST_LABEL or text.count("$") % 2 == 1:
        return False
    formulae = text.split("$")[1::2]
    return all(_is_harmless_formula(formula) for formula in formulae)


def _escape_character(char: str) -> str:
    r"""Return the LaTeX for one character, or its code point if plain pdflatex has no glyph for it.

    >>> print(*map(_escape_character, "Λ⁻é字"))
    \ensuremath{\Lambda} \ensuremath{{}^{-}} \'{e} [U+5B57]
    """
    if char in _ESCAPES:
        return _ESCAPES[char]
    if char.isspace() or char.isascii():
        return char if char.isprintable() else " "

    greek_command = _greek_command(char)
    if greek_command is not None:
        return rf"\ensuremath{{\{greek_command}}}"

    decomposed = unicodedata.normalize("NFKD", char).replace("−", "-")
    decomposition_tag = unicodedata.decomposition(char).split(" ")[0]
    if decomposition_tag in _SCRIPT_SIGNS and decomposed.isascii():
        script = _SCRIPT_SIGNS[decomposition_tag] + "{" + decomposed + "}"
        return r"\ensuremath{{}" + script + "}"

    if len(decomposed) == 2:
        letter = decomposed[0]
        accent = decomposed[1]
        if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
            return "\\" + _ACCENTS[accent] + "{" + letter + "}"
    return f"[U+{ord(char):04X}]"


def _greek_command(char: str) -> str | None:
    """Return the name of LaTeX's command for a Greek letter, or None if it has none for this character."""
    unicode_name = unicodedata.name(char, "").replace("LAMDA", "LAMBDA")  # as Unicode spells it
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicode_name)
    if match is None:
        return None
    case, letter_name = match.groups()
    command = letter_name.lower() if case == "SMALL" else letter_name.title()
    return command if command in _GREEK else None


def _is_harmless_formula(formula: str) -> bool:
    r"""Return whether a formula is not empty, has only known tokens, and is well formed.

    Its outline is reduced, innermost group first: a group that is a row of atoms, each with at most one script of a
    kind, becomes an atom. What is left must be such a row too. So `\bar{K}^{*0}` goes from `f{a}^{aa}` to `fa^a`.

    >>> _is_harmless_formula(r"\bar{K}^{*0}"), _is_harmless_formula("K^*^0")
    (True, False)
    """
    outline = _formula_outline(formula)
    if not outline:
        return False
    while True:
        group = _INNERMOST_GROUP.search(outline)
        if group is None:
            return _ROW_OF_ATOMS.fullmatch(outline) is not None
        if _ROW_OF_ATOMS.fullmatch(group[1]) is None:
            return False
        outline = outline[: group.start()] + "a" + outline[group.end() :]


def _formula_outline(formula: str) -> str | None:
    """Return a formula with "a" for each atom and "f" for each command that takes one; None if a token is unknown."""
    outline = ""
    for token in _TOKEN.findall(formula):
        command = token[1:] if token.startswith("\\") else None
        if command in _COMMANDS_WITH_ARGUMENT:
            outline += "f"
        elif command in _COMMANDS_WITHOUT_ARGUMENT or _PLAIN_CHARACTER.fullmatch(token):
            outline += "a"
        elif token in _STRUCTURE_CHARACTERS:
            outline += token
        else:
            return None
    return outline
