"""The methods of a stored four-vector, such as Pt(), written as expressions of the vector's members."""

from collections.abc import Callable

# The quantity that each method gives, by the method's name in lower case.
METHODS = {
    "pt": "pt",
    "eta": "eta",
    "phi": "phi",
    "m": "m",
    "p": "p",
    "e": "e",
    "px": "px",
    "py": "py",
    "pz": "pz",
    "mass": "m",
    "energy": "e",
}

# For each way of storing a four-vector, the member that holds each quantity. The first that a file has is used.
_TLORENTZVECTOR = {"px": "fP.fX", "py": "fP.fY", "pz": "fP.fZ", "e": "fE"}
_MATH_CARTESIAN = {"px": "fCoordinates.fX", "py": "fCoordinates.fY", "pz": "fCoordinates.fZ"}
_MATH_CYLINDRICAL = {"pt": "fCoordinates.fPt", "eta": "fCoordinates.fEta", "phi": "fCoordinates.fPhi"}
_STORED_FORMS = (
    _TLORENTZVECTOR,
    {**_MATH_CARTESIAN, "e": "fCoordinates.fT"},  # ROOT::Math::PxPyPzEVector
    {**_MATH_CARTESIAN, "m": "fCoordinates.fM"},  # ROOT::Math::PxPyPzMVector
    {**_MATH_CYLINDRICAL, "e": "fCoordinates.fE"},  # ROOT::Math::PtEtaPhiEVector
    {**_MATH_CYLINDRICAL, "m": "fCoordinates.fM"},  # ROOT::Math::PtEtaPhiMVector
    {"pt": "pt", "eta": "eta", "phi": "phi", "m": "mass"},  # plain members, as in NanoAOD
)

# The quantities that are not stored. A formula may use the stored ones, and those that come before it.
# Along the beam eta is infinite. ROOT::Math gives |pz| + 22756 there, and TLorentzVector 1e11, with the sign of pz.
_FROM_CARTESIAN = {
    "pt": "sqrt({px}**2 + {py}**2)",
    "p": "sqrt({px}**2 + {py}**2 + {pz}**2)",
    "phi": "{pt} == 0 ? 0 : atan2({py}, {px})",
    "eta": "{pt} == 0 ? {eta_along_beam} * (({pz} > 0) - ({pz} < 0)) : asinh({pz} / {pt})",
}
_FROM_CYLINDRICAL = {
    "px": "{pt} * cos({phi})",
    "py": "{pt} * sin({phi})",
    "pz": "{pt} == 0 ? {eta} - max(min({eta}, 22756), -22756) : {pt} * sinh({eta})",
    "p": "{pt} == 0 ? abs({pz}) : {pt} * cosh({eta})",
}
# As in ROOT, a negative mass stands for a negative square.
_MASS_FROM_ENERGY = {"m2": "{e}**2 - {p}**2", "m": "{m2} < 0 ? -sqrt(-{m2}) : sqrt({m2})"}
_ENERGY_FROM_MASS = {"e": "sqrt(max({p}**2 + {m} * abs({m}), 0))"}


def method_expression(call: str, has_branch: Callable[[str], bool]) -> str | None:
    """Return the expression that a method stands for, or None if its object is not stored as a four-vector.

    >>> method_expression("tau.Px()", lambda name: name in ("tau.pt", "tau.eta", "tau.phi", "tau.mass"))
    '(`tau.pt` * cos(`tau.phi`))'

    Args:
        call: The object and one of `METHODS`, such as "tau.Px()".
        has_branch: Says whether the tree has a branch of a given name.
    """
    vector, _, method = call.removesuffix("()").rpartition(".")
    members = _find_stored_form(vector, has_branch)
    if members is None:
        return None

    expressions = {quantity: f"`{vector}.{member}`" for quantity, member in members.items()}
    if members is _TLORENTZVECTOR:
        expressions["eta_along_beam"] = "1e11"
    elif "pz" in members:
        expressions["eta_along_beam"] = f"(abs({expressions['pz']}) + 22756)"

    momentum_formulas = _FROM_CARTESIAN if "px" in members else _FROM_CYLINDRICAL
    mass_or_energy_formulas = _MASS_FROM_ENERGY if "e" in members else _ENERGY_FROM_MASS
    for quantity, formula in (momentum_formulas | mass_or_energy_formulas).items():
        expressions[quantity] = f"({formula.format(**expressions)})"
    return expressions[METHODS[method.lower()]]


def _find_stored_form(vector: str, has_branch: Callable[[str], bool]) -> dict[str, str] | None:
    """Return the first of the stored forms for which the tree has all the members, if there is one."""
    for members in _STORED_FORMS:
        if all(has_branch(f"{vector}.{member}") for member in members.values()):
            return members
    return None
