"""The methods of a stored four-vector, as formulas of its members."""

from collections.abc import Callable

# By lower-case name.
METHODS = {name: name for name in ("pt", "eta", "phi", "m", "p", "e", "px", "py", "pz")} | {"mass": "m", "energy": "e"}

# For each class, its members by the quantities that they hold.
_MATH = {"px": "fX", "py": "fY", "pz": "fZ"}, {"pt": "fPt", "eta": "fEta", "phi": "fPhi"}
_TLORENTZVECTOR = {"px": "fP.fX", "py": "fP.fY", "pz": "fP.fZ", "e": "fE"}
_CLASSES = (
    _TLORENTZVECTOR,
    *(
        {quantity: f"fCoordinates.{member}" for quantity, member in (momentum | last).items()}
        for momentum, energy in zip(_MATH, ("fT", "fE"), strict=True)
        for last in ({"e": energy}, {"m": "fM"})
    ),
    {"pt": "pt", "eta": "eta", "phi": "phi", "m": "mass"},
)

# Along the beam, ROOT::Math gives eta as pz + 22756 with the sign of pz, and TLorentzVector as 1e11.
_FROM_CARTESIAN = {
    "pt": "sqrt({px}**2 + {py}**2)",
    "p": "sqrt({px}**2 + {py}**2 + {pz}**2)",
    "phi": "{pt} == 0 ? 0 : atan2({py}, {px})",
    "eta": "{pt} == 0 ? {along_beam} * (({pz} > 0) - ({pz} < 0)) : asinh({pz} / {pt})",
}
_FROM_CYLINDRICAL = {
    "px": "{pt} * cos({phi})",
    "py": "{pt} * sin({phi})",
    "pz": "{pt} == 0 ? {eta} - max(min({eta}, 22756), -22756) : {pt} * sinh({eta})",
    "p": "{pt} == 0 ? abs({pz}) : {pt} * cosh({eta})",
}
# A negative mass stands for a negative square.
_MASS = {"m2": "{e}**2 - {p}**2", "m": "{m2} < 0 ? -sqrt(-{m2}) : sqrt({m2})"}
_ENERGY = {"e": "sqrt(max({p}**2 + {m} * abs({m}), 0))"}


def formula_of(call: str, has: Callable[[str], bool]) -> str | None:
    """None unless the call's object is stored as a four-vector.

    >>> formula_of("tau.Px()", lambda branch: branch.startswith("tau.") and branch[4:].islower())
    '(`tau.pt` * cos(`tau.phi`))'
    """
    vector, _, method = call.removesuffix("()").rpartition(".")
    members = next((kind for kind in _CLASSES if all(has(f"{vector}.{member}") for member in kind.values())), None)
    if members is None:
        return None
    known = {quantity: f"`{vector}.{member}`" for quantity, member in members.items()}
    formulas = (_FROM_CARTESIAN if "px" in known else _FROM_CYLINDRICAL) | (_MASS if "e" in known else _ENERGY)
    known["along_beam"] = "1e11" if members is _TLORENTZVECTOR else f"(abs({known.get('pz')}) + 22756)"
    for quantity, formula in formulas.items():
        known[quantity] = f"({formula.format(**known)})"
    return known[METHODS[method.lower()]]
