"""A systematic that multiplies the selected counts of the MC, or of the samples that it names."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from taubr.config.document import KeyPath
from taubr.config.schema import Variation
from taubr.config.selections import rows_by_selection
from taubr.config.violations import Violations
from taubr.errors import quote_names
from taubr.stats.covariance import Floats
from taubr.systematics.up_and_down import UpAndDown


class RelativeEfficiency(UpAndDown):
    """`relative: r`, which multiplies selected counts by 1 + r for up and by 1 - r for down.

    It does what a varied `scale_factor` would, with no need to count. Without `samples` it acts on the MC alone. An
    `up` and a `down` beside it move with the same parameter.
    """

    key = "relative"
    needs_events = False

    @cached_property
    def variations(self) -> Mapping[str, Variation]:
        """`relative` is itself an up side, so there always is one."""
        variations = {"up": self.section.up or Variation.model_construct()}
        if self.section.down:
            variations["down"] = self.section.down
        return variations

    def efficiency_factors(self, side: str, columns: int) -> Floats | None:
        """Return 1 +- r for the elements that `selections` and `modes` name, and 1 for the others.

        If `samples` leaves out `mc`, only the modes whose own files it names are varied here. The preselection's row
        and the column of no mode stay as they are.
        """
        modes = self._modes_varied_whole
        if not (modes and self.section.relative):
            return None
        return self._factors(side, self._is_varied_column(modes, columns))

    def sample_factors(self, side: str, sample: str) -> Floats | None:
        """Return 1 +- r for the named selections of a background that `samples` names, or of such a production."""
        named_samples = self.config.named_samples(self.section)
        if sample not in named_samples or not self.section.relative:
            return None
        if sample.startswith("backgrounds."):
            return self._factors(side, [True])
        if sample.startswith("productions.") and "mc" not in named_samples:
            return self._factors(side, self._is_varied_column(list(self.config.modes), len(self.config.modes) + 1))
        return None

    def violations(self, path: KeyPath) -> Violations:
        """Refuse `modes` of which the named samples give no efficiency."""
        if self.section.modes is None or not set(self.section.samples or ()) <= set(self.config.sample_names):
            return
        reached_modes = {*self._modes_varied_whole, *self._modes_of_named_productions}
        missed_modes = [mode for mode in self.section.modes if mode not in reached_modes]
        if missed_modes:
            message = (
                f"none of the `samples` gives the efficiencies of {quote_names(missed_modes)}. Add `mc` to those, or "
                "take that out of `modes`."
            )
            yield (*path, "modes"), message

    @property
    def _modes_varied_whole(self) -> list[str]:
        """The modes whose MC is all in the named samples, productions apart. Modes that share files are one sample."""
        named_samples = self.config.named_samples(self.section)
        modes = self.config.modes
        if not named_samples or "mc" in named_samples:
            return list(modes)
        events = {name: (mode.files, mode.tree or self.config.mc.tree) for name, mode in modes.items()}
        named_events = [events[name] for name in modes if f"modes.{name}" in named_samples]
        return [name for name in modes if events[name] in named_events]

    @property
    def _modes_of_named_productions(self) -> list[str]:
        """The modes that have some MC in the named productions. Without `pairs`, signal MC gives only its own."""
        named_samples = self.config.named_samples(self.section)
        modes = []
        for name, production in self.config.mc.productions.items():
            if f"productions.{name}" not in named_samples:
                continue
            if production.forced and not self.config.pairs:
                modes.append(production.forced)
            else:
                modes += [mode_name for mode_name, mode in self.config.modes.items() if not mode.files]
        return modes

    def _is_varied_column(self, modes: list[str], columns: int) -> list[bool]:
        """Return, for each of this many columns, whether it is of one of these modes that the key `modes` lets in."""
        varied_modes = set(modes)
        if self.section.modes is not None:
            varied_modes &= set(self.section.modes)
        is_varied = [mode in varied_modes for mode in self.config.modes]
        return is_varied + [False] * (columns - len(is_varied))

    def _factors(self, side: str, is_varied_column: list[bool]) -> Floats:
        """Return 1 +- r in these columns of the named selections, and else 1. Shape (selections + 1, columns)."""
        relative = self.section.relative
        assert relative is not None
        is_varied_row = []
        for selection, bins in rows_by_selection(self.config.selections).items():
            is_named = self.section.selections is None or selection in self.section.selections
            is_varied_row += [is_named] * len(bins)
        is_varied_row.append(False)  # the preselection

        change = relative if side == "up" else -relative
        return np.asarray(1 + change * np.outer(is_varied_row, is_varied_column))
