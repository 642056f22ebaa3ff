"""What every kind of systematic must tell the counting, the model and the fits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from taubr.config.document import KeyPath
from taubr.config.schema import Config, Systematic, Variation
from taubr.config.violations import Violations
from taubr.stats.covariance import Floats

# Of many variations, this many are enough to tell whether their noise could matter. It is a judgement.
_SAMPLED_VARIATIONS = 4


class SystematicKind(ABC):
    """One entry of a config's `systematics`.

    A systematic is a set of named variations of the analysis, such as "up" and "down". Each variation is counted in
    the same pass over the files as the nominal analysis, and gives a model of its own. The kind then says how the
    changes under those variations make an error.

    Attributes:
        key: The key of the entry that asks for this kind.
        keys_beside: The keys of other kinds that may stand beside it. All others are refused.
        needs_events: It can vary only samples that are counted from events.
        is_one_parameter: It is one correlated parameter, so the result has a signed shift for it, and `one_sigma`
            gives one row. Otherwise the likelihood keeps as many of the rows as matter.
        has_mc_errors: Each variation's MC covariance is counted, and a least-squares fit is weighed anew under it.
            Otherwise the nominal weights are held, which is far cheaper for many variations.
        config: The config of the period that has this entry.
        section: The entry itself.
    """

    key: ClassVar[str]
    keys_beside: ClassVar[tuple[str, ...]] = ()
    needs_events: ClassVar[bool] = True
    is_one_parameter: ClassVar[bool]
    has_mc_errors: ClassVar[bool]

    def __init__(self, config: Config, section: Systematic) -> None:
        self.config = config
        self.section = section

    @property
    @abstractmethod
    def variations(self) -> Mapping[str, Variation]:
        """What each variation changes: weights, branches and files to count, and factors on the backgrounds and N."""

    @property
    def sides_with_noise(self) -> list[str]:
        """The variations for which the noise of their change is counted: all, or of many only the first few."""
        sides = list(self.variations)
        return sides if self.is_one_parameter else sides[:_SAMPLED_VARIATIONS]

    def efficiency_factors(self, side: str, columns: int) -> Floats | None:  # noqa: ARG002
        """Return the factors on eps under one variation, of shape (selections + 1, columns), or None if it has none.

        The last row is the preselection's. The columns are the modes, and perhaps last the decays of no mode.
        """
        return None

    def sample_factors(self, side: str, sample: str) -> Floats | None:  # noqa: ARG002
        """Return the factors on one sample's counts under one variation, or None if it has none.

        The sample is "productions.NAME" or "backgrounds.NAME". The shape is (selections + 1, columns of its tally).
        """
        return None

    @abstractmethod
    def one_sigma(self, changes: Mapping[str, Floats]) -> Floats:
        """Return rows whose outer products sum to this systematic's covariance.

        Each row must be a fixed linear combination of the changes. One fit passes the changes of the parameters, and
        another those of the counts, so a rule such as "take the largest" would choose differently in each.

        Args:
            changes: For each variation, the varied less the nominal value of any vector, such as the ratios or the
                expected counts. Each has the shape (size,).

        Returns:
            An array of shape (rows, size).
        """

    def odd_and_even(self, changes: Mapping[str, Floats], nominal: Floats) -> tuple[Floats, Floats]:  # noqa: ARG002
        """Return how the likelihood's templates follow this systematic's nuisances, alpha.

        They change by alpha * odd + bend(alpha) * even. By default that is linear, with the rows of `one_sigma`.

        Args:
            changes: For each variation, the varied less the nominal templates. Each has the shape (size,).
            nominal: The nominal templates, of shape (size,).

        Returns:
            The odd and the even changes, each of shape (nuisances, size).
        """
        odd = self.one_sigma(changes)
        return odd, 0 * odd

    def violations(self, path: KeyPath) -> Violations:  # noqa: ARG002
        """Yield what is wrong with this kind's own keys. `path` is the entry's place in the config."""
        yield from ()

    @property
    def written_variations(self) -> Mapping[str, Variation]:
        """The variations by the key under which the config has them, so that a fault in one is reported once."""
        return self.variations
