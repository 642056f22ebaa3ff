"""Branching ratios from outside the analysis: the config's numbers, or the PDG's."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from taubr.config.schema import Config, Ratio
from taubr.errors import TaubrError, import_extra, located


@dataclass(frozen=True)
class OutsideRatios:
    """By mode, the value and its error."""

    fixed: dict[str, tuple[float, float]]
    references: dict[str, tuple[float, float]]
    pdg_edition: str | None
    asymmetric: dict[str, tuple[float, float]]  # for fixed modes whose error is the mean of two: up and down


def outside_ratios(config: Config) -> OutsideRatios:
    found: dict[str, dict[str, tuple[float, float]]] = {"fixed": {}, "reference": {}}
    edition, asymmetric = None, {}
    for name, mode in config.modes.items():
        for key, ratios in found.items():
            if ratio := getattr(mode, key):
                with located(f"modes.{name}.{key}"):
                    value, up, down = _look_up(ratio)
                ratios[name] = value, (up + down) / 2
                if key == "fixed" and up != down:
                    asymmetric[name] = up, down
                edition = str(_pdg().edition) if ratio.pdg else edition
    total = sum(value for value, _ in found["fixed"].values())
    if total >= 1:
        raise TaubrError(f"modes: the fixed ratios sum to {total:g}, which leaves nothing to measure. Check them.")
    return OutsideRatios(found["fixed"], found["reference"], edition, asymmetric)


def _pdg() -> Any:
    return _connect(import_extra("pdg", "pdg", "a ratio given as {pdg: ID}"))


@cache
def _connect(library: Any) -> Any:
    return library.connect()


def _look_up(ratio: Ratio) -> tuple[float, float, float]:
    """The value, and its errors up and down."""
    if ratio.value is not None:
        return ratio.value, ratio.error, ratio.error
    listings = _pdg()
    from pdg.decay import PdgBranchingFraction
    from pdg.errors import PdgApiError, PdgInvalidPdgIdError, PdgNoDataError

    identifier, _, edition = str(ratio.pdg).strip().partition("/")
    if edition and edition != str(listings.edition):
        raise TaubrError(
            f"the installed package `pdg` has the {listings.edition} edition, and not {edition!r}. Write {identifier} "
            "alone, or install the version of `pdg` for that edition."
        )
    try:
        entry = listings.get(identifier)
        if not isinstance(entry, PdgBranchingFraction):
            raise TaubrError(f"{ratio.pdg} ({entry.description}) is not a branching fraction. Tau decays are S035.N.")
        if entry.is_limit or entry.value is None:
            raise TaubrError(
                f"for {ratio.pdg} ({entry.description}) the PDG has no value, only a limit. Give a number."
            )
        return float(entry.value), float(entry.error_positive), float(entry.error_negative)
    except (PdgApiError, PdgInvalidPdgIdError, PdgNoDataError, ValueError, TypeError, AssertionError):
        raise TaubrError(
            f"the PDG's {listings.edition} edition has no value for {ratio.pdg!r}. Tau decays are S035.N."
        ) from None
