"""What plots and cross-checks must satisfy. A scan is a series of cross-checks, and shares their conditions."""

from taubr.config.inspection import PRESELECTION
from taubr.config.schema import Config
from taubr.config.selections import rows_by_selection
from taubr.config.violations import Violations
from taubr.errors import quote_names, suggest_name


def plot_rules(config: Config) -> Violations:
    """Require MC events to plot, and selections that exist."""
    if config.plots and not config.counts_events:
        yield ("plots",), "needs the MC as ntuples, not histograms or numbers. Remove it."

    known_selections = dict.fromkeys([*rows_by_selection(config.selections), PRESELECTION])
    for name, plot in config.plots.items():
        for selection in plot.selections:
            if selection not in known_selections:
                hint = suggest_name(selection, known_selections)
                yield ("plots", name, "selections"), f"{selection!r} is no selection. {hint}"


def cross_check_rules(config: Config) -> Violations:
    """Require that each cross-check changes something, and that every sample can follow the change."""
    if not config.cross_checks:
        return
    problem = describe_samples_without_events(config)
    if problem:
        yield ("cross_checks",), problem

    for name, cross_check in config.cross_checks.items():
        path = ("cross_checks", name)
        if not (cross_check.preselection or cross_check.define):
            yield path, "needs `preselection` or `define`, or it would change nothing."
        for define in cross_check.define:
            problem = describe_unknown_define(config, define)
            if problem:
                yield (*path, "define", define), problem


def describe_unknown_define(config: Config, name: str) -> str | None:
    """Return the message for a name that the config does not define, or None if it does."""
    if name in config.defined_names:
        return None
    return f"{name!r} is not in `define`. {suggest_name(name, config.defined_names)}"


def describe_samples_without_events(config: Config) -> str | None:
    """Return the message for the samples that have no events to cut on, or None if all have events."""
    samples_without_events = []
    if not config.counts_events:
        samples_without_events.append("mc")
    if config.fractions or config.data.histograms or config.data.counts is not None:
        samples_without_events.append("data")
    for name, background in config.backgrounds.items():
        if background.counts is not None:
            samples_without_events.append(f"backgrounds.{name}")

    if not samples_without_events:
        return None
    return f"numbers and histograms cannot follow a changed cut. Give {quote_names(samples_without_events)} as ntuples."
