"""The list of the kinds of systematic."""

from taubr.config.schema import Config, Systematic
from taubr.systematics.kind import SystematicKind
from taubr.systematics.relative import RelativeEfficiency
from taubr.systematics.replicas import WeightReplicas
from taubr.systematics.up_and_down import UpAndDown

# An entry is of the first kind whose key it has.
KINDS: tuple[type[SystematicKind], ...] = (WeightReplicas, RelativeEfficiency, UpAndDown)


def systematics_by_name(config: Config) -> dict[str, SystematicKind]:
    """Return each of the config's systematics as an object of its kind, by name."""
    return {name: _kind_of(section)(config, section) for name, section in config.systematics.items()}


def _kind_of(section: Systematic) -> type[SystematicKind]:
    """Return the kind that an entry asks for. One that asks for none is left to the config's rules to refuse."""
    for kind in KINDS:
        if getattr(section, kind.key) is not None:
            return kind
    return UpAndDown
