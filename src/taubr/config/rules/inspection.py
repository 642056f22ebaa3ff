"""What plots and cross-checks must satisfy."""

from taubr.config.inspection import PRESELECTION
from taubr.config.schema import Config
from taubr.config.selections import members
from taubr.config.violations import Violations
from taubr.errors import listed, nearest


def inspection_rules(config: Config) -> Violations:
    known = dict.fromkeys([*members(config.selections), PRESELECTION])
    if config.plots and not config.counts_events:
        yield ("plots",), "needs the MC as ntuples, not histograms or numbers. Remove it."
    for name, plot in config.plots.items():
        for selection in plot.selections:
            if selection not in known:
                yield ("plots", name, "selections"), f"{selection!r} is no selection. {nearest(selection, known)}"
    if config.cross_checks and (problem := cannot_follow_a_cut(config)):
        yield ("cross_checks",), problem
    for name, check in config.cross_checks.items():
        if not (check.preselection or check.define):
            yield ("cross_checks", name), "needs `preselection` or `define`, or it would change nothing."
        for define in check.define:
            if problem := not_a_define(config, define):
                yield ("cross_checks", name, "define", define), problem


def not_a_define(config: Config, name: str) -> str | None:
    return (
        None if name in config.defined_names else f"{name!r} is not in `define`. {nearest(name, config.defined_names)}"
    )


def cannot_follow_a_cut(config: Config) -> str | None:
    data = config.data
    fixed = {"mc": not config.counts_events, "data": config.fractions or data.histograms or data.counts is not None}
    fixed |= {f"backgrounds.{name}": part.counts is not None for name, part in config.backgrounds.items()}
    names = listed(name for name, is_fixed in fixed.items() if is_fixed)
    return f"numbers and histograms cannot follow a changed cut. Give {names} as ntuples." if names else None
