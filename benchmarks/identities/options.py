"""What can differ between two random analyses."""

from dataclasses import dataclass, replace

import numpy as np

LAYOUTS_OF_TWO_TAUS = ("lists", "sides", "rows", "rows with tags", "collections")
GIVEN_TOTALS = ("number", "histogram", "parameter", "runs")  # the forms of `generated` that show no single event
ODD_SUFFIXES = (":7", "/b", " c d", "τ→é", '\'s "q"', ".x", ";1%", ": a/b", "[1,2)")
SYSTEMATICS = (
    "weight",
    "scale_factor",
    "preselection_scale_factor",
    "replace_branch",
    "replace_define",
    "files",
    "relative",
    "background_factor",
    "normalisation_factor",
    "replicas",
)


@dataclass(frozen=True)
class Options:
    """One analysis. The defaults are the plainest one, and `VALUES` has what else is drawn.

    Attributes:
        seed: Seeds the events.
        layout: How the trees hold the two taus of an event. "one candidate" holds the second as a tag alone.
        inputs: Whether the MC and the data are ntuples, or the histograms or numbers that come from them.
        generated: The form of N_j. With "" and "expression" the MC is whole, and otherwise it is skimmed.
        mc: How the MC is divided into samples.
        other_decays: Whether a fourth decay exists that no mode takes, and whether it is ever selected.
        rest: Whether the last mode's truth is spelt `rest`.
        partner_cut: What the preselection asks of the other tau.
        backgrounds: The kind of the background `qq`, if there is one.
        correction: The key of the MC in which a table of factors is used.
        systematics: The kinds of systematic. Each is named after its kind.
        samples: What the systematics' `samples` names, where they can have one.
        looks: Whether there are plots, a cross-check, a cutflow and a derived quantity.
        suffix: Ends the name of every mode, selection, period, background, production, systematic and plot.
        files: The number of files a sample.
        stretched: The samples in whose files the momenta are multiplied by `STRETCH`. It is never drawn.
        spares: Whether the files also hold trees, friends and histograms that the config does not use. Never drawn.
    """

    seed: int = 0
    layout: str = "lists"
    inputs: str = "ntuples"
    generated: str = ""
    mc: str = "one sample"
    weights: str = ""
    scale_factors: bool = False
    other_decays: str = ""
    rest: bool = False
    partner_cut: str = ""
    pairs: bool = False
    selections: str = "square"
    fixed: bool = False
    normalisation: str = "decays"
    backgrounds: str = ""
    periods: str = ""
    correction: str = ""
    systematics: tuple = ()
    two_sided: bool = False
    samples: str = ""
    fit: str = "least_squares"
    correlations: str = "full"
    looks: bool = False
    suffix: str = ""
    files: int = 1
    stretched: tuple = ()
    spares: bool = False

    def but(self, **changes):
        """Return these options with some changed."""
        return replace(self, **changes)

    def __str__(self):
        changed = [f"{name}={value!r}" for name, value in vars(self).items() if value != getattr(Options, name)]
        return f"Options({', '.join(changed)})"

    @property
    def is_skimmed(self):
        return self.generated not in ("", "expression")

    @property
    def is_square(self):
        """Whether there are as many selections as unknowns, so that no weight of a fit matters."""
        selections = {"square": 3, "control": 4, "overlapping": 4, "binned": 5}[self.selections]
        unknowns = 3 - self.fixed + (self.normalisation == "free") + (self.backgrounds == "free")
        return selections == unknowns and not self.periods

    @property
    def has_simulated_background(self):
        return self.backgrounds in ("scale", "cross_section", "free")


# A value that is listed twice is drawn twice as often.
VALUES = {
    "layout": (*LAYOUTS_OF_TWO_TAUS, "one candidate"),
    "generated": ("", "", "", "expression", "tree", "tree", *GIVEN_TOTALS),
    "mc": ("one sample", "one sample", "productions", "forced", "own files"),
    "weights": ("", "", "positive", "signed"),
    "scale_factors": (False, True),
    "other_decays": ("", "", "", "unselected", "selected"),
    "rest": (False, False, True),
    "partner_cut": ("", "", "tag", "veto"),
    "pairs": (False, True, True),
    "selections": ("square", "square", "square", "control", "overlapping", "binned"),
    "fixed": (False, False, True),
    "normalisation": ("decays", "luminosity", "sample", "unitarity", "free"),
    "backgrounds": ("", "", "scale", "cross_section", "free", "counts"),
    "periods": ("", "", "", "", "own files", "cuts", "one mc"),
    "correction": ("", "", "", "scale_factor", "preselection_scale_factor", "weight"),
    "two_sided": (False, True),
    "samples": ("", "", "mc", "qq", "second"),
    "fit": ("least_squares", "least_squares", "likelihood"),
    "correlations": ("full",) * 7 + ("none",),
    "looks": (False, True),
    "suffix": ("",) * 9 + ODD_SUFFIXES,
    "files": (1, 1, 1, 2),
}


def draw_options(seed):
    """Return the options of the analysis with this seed, which make sense together."""
    rng = np.random.default_rng(seed)
    while True:
        drawn = {name: values[rng.integers(len(values))] for name, values in VALUES.items()}
        systematics = rng.choice(SYSTEMATICS, size=rng.integers(3), replace=False)
        options = Options(seed=seed, systematics=tuple(systematics.tolist()), **drawn)
        if is_sound(options):
            return options


def is_sound(options):
    """Return whether the docs allow these options together."""
    return not any(_conflicts(options))


def _conflicts(options):
    """Yield, for each rule, whether the options break it."""
    o = options
    given_decays = o.normalisation in ("decays", "luminosity")
    one_candidate = o.layout == "one candidate"
    given_totals = o.generated in GIVEN_TOTALS

    yield o.normalisation == "free" and not o.fixed
    yield o.backgrounds == "free" and o.selections != "control"
    yield o.fit == "likelihood" and o.correlations == "none"
    yield o.rest and bool(o.other_decays)
    # N_j comes from the other collection, in which a candidate without a match is no decay at all.
    yield o.layout == "collections" and (not o.generated or o.rest)
    yield o.layout == "collections" and o.pairs and o.generated != "expression"
    # Only `pairs.other` says where the other tau is.
    yield one_candidate and bool(o.partner_cut) and not o.pairs
    # Products of N_j need one sample for all modes, and modes that cover every decay.
    yield o.pairs and o.is_skimmed and o.mc == "own files"
    yield o.pairs and given_totals and bool(o.other_decays)
    yield o.pairs and given_totals and one_candidate and o.normalisation != "luminosity"
    # A sample for each period needs numbers for each, and a total that is given cannot be cut.
    yield o.periods == "own files" and o.generated == "number"
    yield o.periods == "cuts" and given_totals
    # A variation's files would need totals of their own.
    yield "files" in o.systematics and (o.generated == "number" or bool(o.periods))
    yield "files" in o.systematics and o.mc != "one sample" and o.samples != "second"
    yield "files" in o.systematics and (o.samples == "qq" or o.mc == "forced")
    yield "background_factor" in o.systematics and o.backgrounds in ("", "free")
    yield "normalisation_factor" in o.systematics and not given_decays
    yield bool(o.samples) and not o.systematics
    yield o.samples == "qq" and not o.has_simulated_background
    yield o.samples == "second" and o.mc == "one sample"
    # A sum of weights that is given cannot follow a table.
    yield o.correction == "weight" and given_totals
    yield o.looks and o.backgrounds == "counts"
    yield o.inputs != "ntuples" and not _can_be_summarised(o)


def _can_be_summarised(options):
    """Return whether histograms or numbers can say all that the ntuples do."""
    plain = Options(seed=options.seed, layout="one candidate", inputs=options.inputs)
    free_to_differ = ("fixed", "normalisation", "fit", "correlations", "suffix", "spares", "two_sided", "files")
    plain = plain.but(**{name: getattr(options, name) for name in free_to_differ})
    if options.inputs == "histograms":
        plain = plain.but(weights=options.weights)
    if options.backgrounds == "counts":
        plain = plain.but(backgrounds="counts")
    if set(options.systematics) <= {"relative", "normalisation_factor", "background_factor"}:
        plain = plain.but(systematics=options.systematics)
    return options == plain and options.normalisation != "sample"
