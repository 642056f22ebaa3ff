"""Users' text in LaTeX. It stays text; only a label's mathematics passes, and only if it is plainly harmless."""

import re
import unicodedata

_GREEK = (  # noqa: SIM905
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
).split()
_SIGNS = {"→": "to", "≥": "geq", "≤": "leq", "≠": "neq", "±": "pm", "∓": "mp", "×": "times", "ℓ": "ell", "·": "cdot"}
_SYMBOLS = {*_GREEK, *_SIGNS.values(), "rightarrow", "ge", "le", "prime", "ast", "ldots", "varphi", "varepsilon"}
_WITH_ARGUMENT = ("bar", "overline", "hat", "tilde", "mathrm", "mathbf", "mathit", "mathcal")
_ESCAPES = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"\\ensuremath{{\\{name}}}" for char, name in _SIGNS.items()},
    **{char: f"\\ensuremath{{{char}}}" for char in "<>|"},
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
_SCRIPTS = r"(?:(?:\^a|'+)(?:_a)?|_a(?:\^a|'+)?)?"
_ROW = re.compile(f"{_SCRIPTS}(?:f?a{_SCRIPTS})*")  # a: an atom; f: a command that takes one
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0308": '"', "\u030c": "v"}


def _character(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    if char.isspace() or char.isascii():
        return char if char.isprintable() else " "
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "").replace("LAMDA", "LAMBDA"))
    if greek and (name := greek[2].lower() if greek[1] == "SMALL" else greek[2].title()) in _GREEK:
        return f"\\ensuremath{{\\{name}}}"
    parts = unicodedata.normalize("NFKD", char).replace("−", "-")
    script = {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(char).split(" ")[0])
    if script and parts.isascii():
        return f"\\ensuremath{{{{}}{script}{{{parts}}}}}"
    if len(parts) == 2 and parts[0].isascii() and parts[0].isalpha() and parts[1] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    return f"[U+{ord(char):04X}]"  # plain pdflatex has no glyph for it


def escape(text: str) -> str:
    r"""
    >>> print(escape(r"50% of π_0 \input{x}"))
    50\% of \ensuremath{\pi}\_0 \textbackslash{}input\{x\}
    """
    return "".join(map(_character, text))


def _is_plain_mathematics(source: str) -> bool:
    """Reduces the formula, innermost group first, to a row of atoms that each have at most one script of a kind."""
    tokens = re.findall(r"\\[A-Za-z]+|\\.?|\S", source)
    shape = ""
    for token in tokens:
        if token[1:] in _WITH_ARGUMENT and token[0] == "\\":
            shape += "f"
        elif (token[0] == "\\" and token[1:] in {*_SYMBOLS, ",", ";", " "}) or re.fullmatch(
            r"[A-Za-z0-9+\-=<>()/.,*|\[\]]", token
        ):
            shape += "a"
        elif token in list("^_{}'"):
            shape += token
        else:
            return False
    while group := re.search(r"\{([^{}]*)\}", shape):
        if not _ROW.fullmatch(group[1]):
            return False
        shape = shape[: group.start()] + "a" + shape[group.end() :]
    return bool(tokens) and _ROW.fullmatch(shape) is not None


def is_safe_label(text: str) -> bool:
    parts = text.split("$")
    return len(text) <= 300 and len(parts) % 2 == 1 and all(map(_is_plain_mathematics, parts[1::2]))


def label(text: str) -> str:
    if not is_safe_label(text):
        return escape(text)
    return "$".join(
        re.sub(r"\s", " ", part) if index % 2 else escape(part) for index, part in enumerate(text.split("$"))
    )
