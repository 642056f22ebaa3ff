"""Another spelling: two ways to write down the same events and the same analysis give the same result."""

import numpy as np

from identities import events as ev
from identities.analysis import SECOND_SCALE, WEIGHT_KEYS, Analysis, mc_files
from identities.checking import (
    TOLERANCE,
    BrokenIdentityError,
    NotApplicableError,
    assert_close,
    assert_same,
    identity,
    overlaid,
    run,
    unless_refused,
)
from identities.options import GIVEN_TOTALS, LAYOUTS_OF_TWO_TAUS, ODD_SUFFIXES, Options, is_sound


def pick(rng, values):
    """Return one of the values."""
    if not values:
        raise NotApplicableError
    return values[rng.integers(len(values))]


def alternatives(options, name, values):
    """Return those of the values that the option could have in place of its own."""
    others = [value for value in values if value != getattr(options, name)]
    return [value for value in others if is_sound(options.but(**{name: value}))]


def is_value(name):
    return name == "branching_ratios"


def _is_value_or_shift(name):
    return is_value(name) or name.startswith(("shifts", "variations"))


def _sees_other_decays(options):
    """Return whether the result needs the number of decays of no mode, which a skim or a collection does not give."""
    return bool(options.other_decays) and options.normalisation == "sample"


def _varies_generated(options):
    """Return whether a systematic changes N_j, which a given total cannot follow."""
    return "weight" in options.systematics


@identity()
def accepted(analysis, _):
    """An analysis that the docs allow is not refused."""
    analysis.result()


@identity(lambda o: o.layout in LAYOUTS_OF_TWO_TAUS)
def layouts(analysis, rng):
    """Each layout of the same two taus gives the same result.

    The truth in another collection does not show the decays of no mode, which `sample` needs. Nor does it show the
    candidates that are not good, so a skim's errors are estimated from other things.
    """
    options = analysis.options
    candidates = alternatives(options, "layout", LAYOUTS_OF_TWO_TAUS)
    if _sees_other_decays(options) or options.is_skimmed:
        if options.layout == "collections":
            raise NotApplicableError
        candidates = [layout for layout in candidates if layout != "collections"]
    layout = pick(rng, candidates)
    assert_same(analysis.but(layout=layout).result(), analysis.result(), f"as {layout}")


def _warns_of_the_other_tau(analysis):
    """Return whether there is a warning under a tag on the mode whose ratio differs most between data and MC."""
    config = analysis.config() | {"preselection": "good and other(good and seen == 0)"}
    return "other_tau_ignored" in run(config).warning_codes


@identity(lambda o: o.layout in LAYOUTS_OF_TWO_TAUS and not o.pairs and o.normalisation in ("decays", "luminosity"))
def layouts_warn_alike(analysis, rng):
    """If lists show that a tag needs `pairs`, so does each layout of the two taus, with N_j as an expression."""
    lists = analysis.but(layout="lists", generated="", rest=False, correction="", looks=False)
    lists = lists.but(systematics=(), samples="", other_decays=pick(rng, ("", "unselected")))
    if not _warns_of_the_other_tau(lists):
        raise NotApplicableError
    for layout in LAYOUTS_OF_TWO_TAUS:
        if not _warns_of_the_other_tau(lists.but(layout=layout, generated="expression")):
            raise BrokenIdentityError(f"as {layout}: no warning of the other tau")


@identity()
def odd_names(analysis, rng):
    """The names of modes, selections, periods, backgrounds, productions, systematics and plots change no number."""
    suffix = analysis.options.suffix or pick(rng, ODD_SUFFIXES)
    odd = analysis.but(suffix=suffix).result()
    assert_same(odd, analysis.but(suffix="").result(), "with odd names", suffix=suffix)


@identity(lambda o: o.files == 1 and o.generated != "histogram")
def one_file_or_two(analysis, _):
    """A sample in two files gives what it gives in one."""
    assert_same(analysis.but(files=2).result(), analysis.result(), "in two files")


@identity(lambda o: not o.other_decays and is_sound(o.but(rest=not o.rest)))
def rest_or_its_truth(analysis, _):
    """Where the modes cover every decay, `rest` equals the last mode's own truth.

    With `pairs` the ratios must sum to 1, as the remainder goes to `rest` if there is one and else to all modes.
    """
    options = analysis.options
    if options.pairs and options.normalisation != "unitarity":
        raise NotApplicableError
    assert_same(analysis.but(rest=not options.rest).result(), analysis.result(), "with or without `rest`")


@identity(lambda o: {"replace_branch", "replace_define"} & set(o.systematics))
def branch_or_define(analysis, _):
    """Replacing a branch equals replacing a define for it, once every expression goes through that define."""
    analysis = analysis.but(systematics=("replace_branch",), correction="", looks=False)
    if is_sound(analysis.options.but(partner_cut="tag")):  # which asks for the other tau's branch too
        analysis = analysis.but(partner_cut="tag")
    if analysis.options.layout == "sides":  # there the name is a define already
        analysis = analysis.but(layout="lists")
    config = analysis.config()
    for key in ("preselection", "selections"):
        config[key] = _respelt(config[key], "p >", "momentum >")
    for selection in config["selections"].values():
        if isinstance(selection, dict):
            selection["of"] = "momentum"
    for side, variation in config["systematics"][analysis.name("replace_branch")].items():
        if side in ("up", "down"):
            variation["replace"] = {"momentum": variation["replace"]["p"].replace("p", "momentum")}
    assert_same(analysis.result(), run(config), "replacing the branch")


def _respelt(value, old, new):
    if isinstance(value, dict):
        return {key: _respelt(item, old, new) for key, item in value.items()}
    return value.replace(old, new) if isinstance(value, str) else value


@identity(lambda o: o.mc == "one sample" and o.generated != "number" and not o.periods)
def production_or_its_halves(analysis, rng):
    """The MC equals two productions that hold its halves, at any common scale.

    How a skim's lost events are paired is estimated in each production, unless `pairs` counts them in a tree. Only
    the values of a square problem are then the same, and with `pairs` not even those.
    """
    options = analysis.options
    is_estimated = options.is_skimmed and not (options.generated == "tree" and options.pairs)
    if "files" in options.systematics or (is_estimated and not _values_need_no_errors(options)):
        raise NotApplicableError
    if options.generated in GIVEN_TOTALS and options.pairs:
        raise NotApplicableError
    scale = pick(rng, (1.0, 0.25))
    halves = {f"from {low}": {"files": analysis.files("mc", (low, low + 0.5)), "scale": scale} for low in (0, 0.5)}
    config = overlaid(analysis.config(), {"mc": {"files": None, "productions": halves}})
    keep = is_value if is_estimated else bool
    assert_same(run(config), analysis.result(), "as two productions", keep=keep)


def _values_need_no_errors(options):
    return options.is_square and options.fit == "least_squares"


@identity(lambda o: o.generated in ("expression", "tree") and o.layout != "collections")
def skim_with_a_tree_or_whole_sample(analysis, _):
    """N_j from an expression, over the same tree or that of all generated events, equals the whole sample's.

    Without `pairs`, the two taus of the events that a skim lost are taken to be paired at random. Only the values of
    a square problem are then the same. So it is if a weighted background is skimmed too, as it has no such tree.
    """
    options = analysis.options
    is_weighted = options.weights or options.correction == "weight"
    knows_partners = options.pairs or options.layout == "one candidate"
    knows_weights = not (is_weighted and options.has_simulated_background)
    has_exact_errors = not options.is_skimmed or (knows_partners and knows_weights)
    whole = analysis.but(generated="").result()
    assert_close(analysis.result().generated, whole.generated, whole.generated, TOLERANCE["least_squares"], "N_j")
    if options.is_skimmed and _sees_other_decays(options):
        raise NotApplicableError
    if not (has_exact_errors or _values_need_no_errors(options)):
        raise NotApplicableError
    keep = bool if has_exact_errors else is_value
    assert_same(analysis.result(), whole, f"with the {options.generated}", keep=keep)


@identity(lambda o: o.generated in GIVEN_TOTALS and not o.pairs and o.layout != "collections")
def skim_with_totals_or_whole_sample(analysis, _):
    """A skim with given totals has the values of the whole sample, in a square problem.

    It has the errors too, in any problem, if each event is one unweighted candidate. Otherwise the lost events'
    weights and partners are estimated. With `pairs` so are the values.
    """
    options = analysis.options
    has_exact_errors = options.layout == "one candidate" and not options.weights and options.mc != "forced"
    if _sees_other_decays(options) or _varies_generated(options):
        raise NotApplicableError
    if not (has_exact_errors or _values_need_no_errors(options)):
        raise NotApplicableError
    keep = bool if has_exact_errors else is_value
    assert_same(analysis.result(), analysis.but(generated="").result(), f"with a {options.generated}", keep=keep)


@identity(lambda o: o.generated in GIVEN_TOTALS)
def forms_of_a_total(analysis, rng):
    """A number, a parameter and a tree of runs give the same result. So does a histogram, of unweighted events."""
    options = analysis.options
    forms = [form for form in GIVEN_TOTALS if form != "histogram" or not options.weights]
    if options.generated not in forms:
        raise NotApplicableError
    form = pick(rng, alternatives(options, "generated", forms))
    assert_same(analysis.but(generated=form).result(), analysis.result(), f"with a {form}")


@identity(lambda o: o.mc == "forced" and o.generated == "histogram" and o.layout != "one candidate")
def forced_production_inherits(analysis, _):
    """A forced production that inherits a histogram of decays does not take them for events.

    It gives the result of its own cutflow, if the events are unweighted, the modes cover every decay, and each
    candidate's partner is known. Otherwise both taus of its mode may be counted, and N_j must then count both too.
    """
    options = analysis.options
    config = analysis.config()
    del config["mc"]["productions"][analysis.name("second")]["generated"]
    inherited = run(config)
    if options.other_decays or options.layout == "collections":
        if options.periods:
            raise NotApplicableError
        decays = analysis.totals("mc")[ev.FORCED_MODE] + SECOND_SCALE * analysis.totals("second")[ev.FORCED_MODE]
        assert_close(inherited.generated[ev.FORCED_MODE], decays, decays, TOLERANCE["least_squares"], "N_j")
    elif options.weights:
        raise NotApplicableError
    else:
        assert_same(inherited, analysis.result(), "with the inherited histogram")


@identity(lambda o: o.generated == "number" and o.mc == "one sample" and _values_need_no_errors(o))
def fraction_or_smaller_totals(analysis, _):
    """A `cut` with its `fraction` equals the same cut with each given total multiplied by hand.

    Only `fraction` knows that the number of decays which the cut keeps fluctuates. So the errors from the size of the
    simulated samples differ, and the problem must be square.
    """
    config = overlaid(analysis.config(), {"mc": {"cut": "y < 0.7"}})
    by_hand = overlaid(config, {})
    for mode in by_hand["modes"].values():
        mode["generated"]["value"] *= 0.7
    config["mc"]["fraction"] = 0.7
    if analysis.options.backgrounds == "cross_section":
        name = analysis.name("qq")
        config["backgrounds"][name] |= {"cut": "y < 0.6", "fraction": 0.6}
        by_hand["backgrounds"][name]["cut"] = "y < 0.6"
        by_hand["backgrounds"][name]["generated"]["value"] *= 0.6
    assert_same(run(config), run(by_hand), "with `fraction`", keep=_is_free_of_simulated_statistics)


def _is_free_of_simulated_statistics(name):
    return _is_value_or_shift(name) or name.startswith(
        ("covariance_sources.data_stat", "covariance_sources.systematic")
    )


@identity(lambda o: not o.periods and o.mc != "own files" and o.generated not in GIVEN_TOTALS)
def cut_or_smaller_files(analysis, _):
    """A `cut` on events equals files that hold only the events which pass it."""
    analysis = analysis.but(systematics=tuple(kind for kind in analysis.options.systematics if kind != "files"))
    cut = {"mc": {"cut": "x < 0.8"}, "data": {"cut": "x < 0.8"}}
    files = mc_files(analysis, lambda sample: analysis.files(sample, (0, 0.8)))
    files["data"] = {"files": analysis.files("data", (0, 0.8))}
    assert_same(run(overlaid(analysis.config(), cut)), run(overlaid(analysis.config(), files)), "with a cut")


@identity(lambda o: o.weights)
def weights_in_other_units(analysis, _):
    """A common factor on the MC's weights changes nothing, if N_j is counted with them."""
    if analysis.options.generated in GIVEN_TOTALS or _varies_generated(analysis.options):
        raise NotApplicableError
    config = analysis.config()
    config["mc"]["weight"] = f"1000 * ({config['mc']['weight']})"
    assert_same(run(config), analysis.result(), "with weights in other units")


@identity(lambda o: o.correction)
def table_under_one_name_or_two(analysis, _):
    """A table that corrects some candidates under one name and the rest under another gives the same total error."""
    config = analysis.config()
    correction = config["corrections"].pop("pid")
    for name, condition in (("pid_even", "event % 2 == 0"), ("pid_odd", "event % 2 == 1")):
        config["corrections"][name] = correction | {"where": f"({correction['where']}) and {condition}"}
    config["define"]["pid"] = "pid_even * pid_odd"
    assert_same(run(config), analysis.result(), "under two names", keep=lambda name: "correction:" not in name)


@identity(lambda o: o.correction)
def table_or_expression(analysis, _):
    """A table without errors equals the expression that spells out its bins."""
    config = analysis.config()
    correction = config["corrections"]["pid"]
    del correction["uncorrelated"], correction["correlated"]
    axis = correction["axes"]["p"]
    factor = f"({correction['where']}) ? ({axis} < 2 ? 0.95 : {axis} < 3.5 ? 1.04 : 0.98) : 1"
    spelt_out = overlaid(config, {"corrections": None, "define": {"pid": factor}})
    assert_same(run(config), run(spelt_out), "with the table")


@identity(lambda o: o.normalisation == "luminosity" and o.backgrounds != "cross_section" and not o.periods)
def luminosity_or_decays(analysis, _):
    """A luminosity times an exact cross section equals their product, given as a number of decays."""
    if not is_sound(analysis.options.but(normalisation="decays")):
        raise NotApplicableError
    config = analysis.config()
    config["normalisation"]["cross_section"]["error"] = 0
    assert_same(run(config), analysis.but(normalisation="decays").result(), "with a luminosity")


@identity(lambda o: o.backgrounds == "cross_section" and o.normalisation != "luminosity" and not o.weights)
def cross_section_or_scale(analysis, _):
    """A background's cross section, at an exact luminosity, equals the scale that follows from it.

    Its counts are binomial in the one case and Poisson in the other, so only a square problem's values and shifts
    are the same.
    """
    if _varies_generated(analysis.options) or not _values_need_no_errors(analysis.options):
        raise NotApplicableError
    config = analysis.config()
    config["luminosity"]["error"] = 0
    name = analysis.name("qq")
    factor = config["luminosity"]["value"] / ev.EVENTS["qq"]
    scale = {key: factor * number for key, number in config["backgrounds"][name]["cross_section"].items()}
    background = {"cross_section": None, "generated": None, "scale": scale}
    by_scale = overlaid(config, {"luminosity": None, "backgrounds": {name: background}})
    assert_same(run(config), run(by_scale), "with a cross section", keep=_is_value_or_shift)


@identity(lambda o: o.layout == "one candidate")
def histograms_or_their_ntuple(analysis, rng):
    """Histograms, or numbers for unweighted events, give the result of the ntuple of single candidates behind them.

    A fit predicts the data's variances from an ntuple's own events, with the noise of their weights. So weighted
    events must make a square problem.
    """
    options = analysis.options
    plain = Options(seed=options.seed, layout=options.layout, suffix=options.suffix, weights=options.weights)
    plain = plain.but(fit=options.fit, correlations=options.correlations, fixed=options.fixed)
    plain = plain.but(normalisation="decays" if options.normalisation == "sample" else options.normalisation)
    if plain.weights and not _values_need_no_errors(plain):
        raise NotApplicableError
    inputs = pick(rng, alternatives(plain, "inputs", ("histograms", "numbers")))
    ntuples = Analysis(plain, analysis.folder)
    assert_same(ntuples.but(inputs=inputs).result(), ntuples.result(), f"as {inputs}")


@identity(lambda o: not o.periods and (o.is_square or o.fit == "likelihood"))
def one_period_or_none(analysis, _):
    """One period that holds the data equals no periods.

    Periods put every error in a fit's weights, so the problem must be square, or the fit the likelihood. Sources
    are compared by their sum, as a period renames some.
    """
    config = analysis.config()
    config["periods"] = {analysis.period_name("only"): {"data": config.pop("data")}}
    assert_same(run(config), analysis.result(), "as one period", keep=_is_not_renamed_by_periods)


def _is_not_renamed_by_periods(name):
    return "normalisation" not in name


@identity(lambda o: o.periods == "cuts" and o.mc != "own files")
def periods_by_cuts_or_by_files(analysis, _):
    """Periods that cut the same files into ranges equal periods whose files hold those ranges."""
    config = analysis.config()
    for period, x_range in zip(config["periods"], [(0, 0.5), (0.5, 1)], strict=True):
        keys = mc_files(analysis, lambda sample, x_range=x_range: analysis.files(sample, x_range))
        config["periods"][period] = keys | {"data": {"files": analysis.files("data", x_range)}}
    assert_same(analysis.result(), run(config), "with cuts")


@identity(lambda o: o.periods == "one mc")
def shared_mc_in_other_words(analysis, rng):
    """Periods share their MC's errors no less if one of them spells a cut or a weight in another way."""
    config = analysis.config()
    key = pick(rng, ("cut", *WEIGHT_KEYS))
    if key == "cut" and analysis.options.generated == "runs":  # the tree of runs has no x
        raise NotApplicableError
    spelling = "x < 2" if key == "cut" else f"1 * ({config['mc'].get(key, 1)})"
    if key == "cut":
        config["periods"][analysis.period_name("early")]["mc"] = {"cut": "x > -1"}
    config["periods"][analysis.period_name("late")]["mc"] = {key: spelling}
    assert_same(run(config), analysis.result(), f"with another spelling of the {key}")


@identity(lambda o: o.periods == "own files" and o.mc != "own files" and not o.backgrounds and not o.looks)
def tags_by_preselection_or_by_cut(analysis, _):
    """Periods that preselect different events of the same data equal periods that also `cut` the others away."""
    config = analysis.config()
    with_cuts = analysis.config()
    for period, tag in zip(config["periods"], ("y < 0.5", "y >= 0.5"), strict=True):
        keys = {"preselection": f"{config['preselection']} and {tag}"}
        config["periods"][period] |= keys | {"data": {}}
        with_cuts["periods"][period] |= keys | {"data": {"cut": tag}}
    assert_same(run(config), run(with_cuts), "without the cuts")


def _is_plainly_square(options):
    """Return whether the problem is square, and has no parameter that each period would have its own of."""
    return _values_need_no_errors(options) and options.backgrounds != "free" and options.normalisation != "free"


@identity(_is_plainly_square)
def same_data_in_two_periods(analysis, _):
    """Data that two periods' cuts both keep are no more precise than in one. It may be refused."""
    periods = {"all": {"data": {"cut": "x < 2"}}, "all again": {"data": {"cut": "x > -1"}}}
    twice = unless_refused(run, analysis.config() | {"periods": periods})
    if twice is not None:
        assert_same(twice, analysis.result(), "in two periods", keep=lambda name: name == "covariance")


@identity(lambda o: _is_plainly_square(o) and o.backgrounds in ("", "scale") and o.normalisation != "luminosity")
def one_period_or_its_equal_parts(analysis, _):
    """Two periods whose data are alike, event by event, give one period's result, with half of the data's variance.

    `correlations: none` takes a background to be independent between periods, as between selections.
    """
    if analysis.options.backgrounds and analysis.options.correlations == "none":
        raise NotApplicableError
    config = analysis.config()
    twin = analysis.files("data", copy_number=1)
    periods = {"first": {}, "second": {"data": {"files": twin}}}
    parts = run(config | {"periods": periods})
    one = analysis.result()
    assert_same(parts, one, "as two equal periods", keep=is_value)
    for source, covariance in one.covariance_sources.items():
        share = 0.5 if source == "data_stat" else 1.0
        unit = np.outer(one.errors, one.errors)
        got = parts.covariance_sources.get(source, 0.0)
        assert_close(got, share * covariance, unit, TOLERANCE["least_squares"], f"as two equal periods: {source}")
