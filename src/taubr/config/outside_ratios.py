"""Branching ratios from outside the analysis: the config's numbers, or the PDG's."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from taubr.config.schema import Config
from taubr.config.values import Ratio
from taubr.errors import TaubrError, import_extra, prefix_errors

_TAU_IDENTIFIERS_HINT = "Tau decays are S035.N."


@dataclass(frozen=True)
class OutsideRatios:
    """The numbers that the modes' `fixed` and `reference` stand for.

    Attributes:
        fixed: The value and the error of each fixed ratio, by mode.
        references: The same for the ratios that are only shown beside the result.
        pdg_edition: The edition that was consulted, or None if no ratio is the PDG's.
        fixed_sides: The upper and the lower error of each fixed ratio. Its error in `fixed` is their mean.
    """

    fixed: dict[str, tuple[float, float]]
    references: dict[str, tuple[float, float]]
    pdg_edition: str | None
    fixed_sides: dict[str, tuple[float, float]] = field(default_factory=dict)


class _Measurement(NamedTuple):
    """A value whose upper and lower errors may differ."""

    value: float
    upper_error: float
    lower_error: float

    @property
    def mean_error(self) -> float:
        return (self.upper_error + self.lower_error) / 2


def look_up_outside_ratios(config: Config) -> OutsideRatios:
    """Return the config's fixed and reference ratios, with those that name a PDG identifier looked up.

    Raises:
        TaubrError: If the PDG has no such ratio, or the fixed ratios leave nothing to measure.
    """
    fixed = {}
    fixed_sides = {}
    references = {}
    uses_pdg = False
    for name, mode in config.modes.items():
        if mode.fixed:
            with prefix_errors(f"modes.{name}.fixed"):
                measurement = _look_up(mode.fixed)
            fixed[name] = (measurement.value, measurement.mean_error)
            fixed_sides[name] = (measurement.upper_error, measurement.lower_error)
            uses_pdg |= mode.fixed.pdg is not None
        if mode.reference:
            with prefix_errors(f"modes.{name}.reference"):
                measurement = _look_up(mode.reference)
            references[name] = (measurement.value, measurement.mean_error)
            uses_pdg |= mode.reference.pdg is not None

    # Where the ratios are relative to a fixed mode, it is natural to fix that mode at 1.
    fixed_sum = sum(value for value, _ in fixed.values())
    if fixed_sum >= 1 and not config.normalisation_kind.is_relative:
        raise TaubrError(f"modes: the fixed ratios sum to {fixed_sum:g}, which leaves nothing to measure. Check them.")

    edition = str(_pdg_listings().edition) if uses_pdg else None
    return OutsideRatios(fixed=fixed, references=references, pdg_edition=edition, fixed_sides=fixed_sides)


def _look_up(ratio: Ratio) -> _Measurement:
    """Return the numbers that the config gives for a ratio, or else the PDG's."""
    if ratio.value is not None:
        return _Measurement(ratio.value, upper_error=ratio.error, lower_error=ratio.error)

    listings = _pdg_listings()  # first, as it explains a missing package
    from pdg.errors import PdgApiError, PdgInvalidPdgIdError, PdgNoDataError

    identifier, slash, edition = str(ratio.pdg).partition("/")  # as in S035.7/2024
    if slash and edition != str(listings.edition):
        raise TaubrError(
            f"{ratio.pdg!r} asks for the edition {edition!r}, but the installed pdg package has only that of "
            f"{listings.edition}. Write {identifier!r} to use it, or give `value` and `error`."
        )
    try:
        return _read_branching_fraction(listings.get(identifier), identifier)
    # The pdg package asserts that the rows of its database exist.
    except (PdgApiError, PdgInvalidPdgIdError, PdgNoDataError, ValueError, AssertionError):
        raise TaubrError(
            f"the PDG's {listings.edition} edition has no value for {ratio.pdg!r}. {_TAU_IDENTIFIERS_HINT}"
        ) from None


def _read_branching_fraction(entry: Any, identifier: str) -> _Measurement:
    """Return the numbers of an entry of the PDG's listings, which must be a measured branching fraction."""
    from pdg.decay import PdgBranchingFraction

    name = f"{identifier} ({entry.description})"
    if not isinstance(entry, PdgBranchingFraction):
        raise TaubrError(f"{name} is not a branching fraction. {_TAU_IDENTIFIERS_HINT}")
    if entry.is_limit or entry.value is None:
        raise TaubrError(f"for {name} the PDG has no value, only a limit or a remark. Give a number.")
    # Partial widths and multiplicities are listed among the fractions.
    if entry.units or not 0 <= entry.value <= 1:
        units = entry.units or "a decay"
        raise TaubrError(f"{name} is {entry.value:g} {units}, not a branching fraction. {_TAU_IDENTIFIERS_HINT}")
    if entry.error_positive is None or entry.error_negative is None:
        raise TaubrError(f"for {name} the PDG has no error, only an estimate. Give `value` and `error`.")
    return _Measurement(
        float(entry.value), upper_error=float(entry.error_positive), lower_error=float(entry.error_negative)
    )


def _pdg_listings() -> Any:
    """Return the PDG's database, which comes with the optional package `pdg`."""
    package = import_extra("pdg", "pdg", "a ratio given as {pdg: ID}")
    return _connect(package)


@cache
def _connect(package: Any) -> Any:
    """Open the package's database, once in each process."""
    return package.connect()
