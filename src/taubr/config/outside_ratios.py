"""Branching ratios from outside the analysis: the config's numbers, or the PDG's."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

from taubr.config.schema import Config
from taubr.config.values import Ratio
from taubr.errors import TaubrError, import_extra, located


@dataclass(frozen=True)
class OutsideRatios:
    """By mode, the value and its error."""

    fixed: dict[str, tuple[float, float]]
    references: dict[str, tuple[float, float]]
    pdg_edition: str | None
    fixed_sides: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The upper and lower errors of which a fixed ratio's error is the mean."""


def outside_ratios(config: Config) -> OutsideRatios:
    found: dict[str, dict[str, tuple[float, float]]] = {"fixed": {}, "reference": {}}
    edition, fixed_sides = None, {}
    for name, mode in config.modes.items():
        for key, ratios in found.items():
            if ratio := getattr(mode, key):
                with located(f"modes.{name}.{key}"):
                    value, up, down = _look_up(ratio)
                ratios[name] = value, (up + down) / 2
                if key == "fixed":
                    fixed_sides[name] = up, down
                edition = str(_pdg().edition) if ratio.pdg else edition
    total = sum(value for value, _ in found["fixed"].values())
    if total >= 1 and not config.normalisation_kind.is_relative:  # where 1 makes the ratios relative to that mode
        raise TaubrError(f"modes: the fixed ratios sum to {total:g}, which leaves nothing to measure. Check them.")
    return OutsideRatios(found["fixed"], found["reference"], edition, fixed_sides)


def _pdg() -> Any:
    return _connect(import_extra("pdg", "pdg", "a ratio given as {pdg: ID}"))


@cache
def _connect(library: Any) -> Any:
    return library.connect()


def _look_up(ratio: Ratio) -> tuple[float, float, float]:
    """The value, with its upper and lower errors."""
    if ratio.value is not None:
        return ratio.value, ratio.error, ratio.error
    listings = _pdg()
    from pdg.errors import PdgApiError, PdgInvalidPdgIdError, PdgNoDataError

    identifier, slash, edition = str(ratio.pdg).partition("/")
    if slash and edition != str(listings.edition):
        raise TaubrError(
            f"{ratio.pdg!r} asks for the edition {edition!r}, but the installed pdg package has only that of "
            f"{listings.edition}. Write {identifier!r} to use it, or give `value` and `error`."
        )
    try:
        return _branching_fraction(listings.get(identifier), identifier)
    except (
        PdgApiError,
        PdgInvalidPdgIdError,
        PdgNoDataError,
        ValueError,
        AssertionError,
    ):  # it asserts that rows exist
        raise TaubrError(
            f"the PDG's {listings.edition} edition has no value for {ratio.pdg!r}. Tau decays are S035.N."
        ) from None


def _branching_fraction(entry: Any, identifier: str) -> tuple[float, float, float]:
    from pdg.decay import PdgBranchingFraction

    name = f"{identifier} ({entry.description})"
    if not isinstance(entry, PdgBranchingFraction):
        raise TaubrError(f"{name} is not a branching fraction. Tau decays are S035.N.")
    if entry.is_limit or entry.value is None:
        raise TaubrError(f"for {name} the PDG has no value, only a limit or a remark. Give a number.")
    if entry.units or not 0 <= entry.value <= 1:  # partial widths and multiplicities are listed among the fractions
        raise TaubrError(
            f"{name} is {entry.value:g} {entry.units or 'a decay'}, not a branching fraction. Tau decays are S035.N."
        )
    if entry.error_positive is None or entry.error_negative is None:
        raise TaubrError(f"for {name} the PDG has no error, only an estimate. Give `value` and `error`.")
    return float(entry.value), float(entry.error_positive), float(entry.error_negative)
