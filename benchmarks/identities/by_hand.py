"""By hand: what taubr works out in one pass equals the config, or the files, edited by hand and run again."""

from dataclasses import replace

import numpy as np

import taubr
from identities import events as ev
from identities.analysis import TABLE_FACTORS, WEIGHT_KEYS, varied_sample_name
from identities.checking import (
    TOLERANCE,
    NotApplicableError,
    assert_close,
    assert_same,
    identity,
    overlaid,
    run,
    unless_refused,
)
from identities.spellings import pick

STEP = 0.01  # in sigmas, for central differences. Their own error is of the order of its square
DERIVATIVE_TOLERANCE = 1e-4


def _is_plain_inversion(options):
    """Return whether a result is the solution of its equations. A fit's weights would change with the edit."""
    return options.is_square and options.fit == "least_squares"


def _assert_shift(got, expected, nominal, what, tolerance=None):
    assert_close(got, expected, nominal.errors, tolerance or TOLERANCE[nominal.metadata["fit"]], what)


def _varied_samples(options):
    """Return the samples of events that the systematics reach."""
    return {"": ("mc", "second", "qq"), "mc": ("mc", "second")}.get(options.samples, (options.samples,))


def _varied_sections(analysis, config):
    """Return the parts of the config that hold the settings of the samples which the systematics reach."""
    options = analysis.options
    if options.samples == "second" and options.mc == "own files":
        raise NotApplicableError  # a mode has no weights or defines of its own
    sections = []
    if options.samples == "second":
        sections.append(config["mc"]["productions"][analysis.name("second")])
    if options.samples in ("", "mc"):
        sections.append(config["mc"])
    if options.samples in ("", "qq") and options.has_simulated_background:
        sections.append(config["backgrounds"][analysis.name("qq")])
    return sections


def _edited_by_hand(analysis, kind, variation):
    """Return the config without systematics, and with this variation of one as its nominal analysis."""
    options = analysis.options
    plain = analysis.but(systematics=())
    config = plain.config()
    if kind == "replace_branch":
        return plain.but(stretched=_varied_samples(options)).config()
    if kind == "replace_define":
        for section in _varied_sections(analysis, config):
            section["define"] = {"momentum": f"{ev.STRETCH} * p"}
    elif kind == "files":
        _files_owner(analysis, config)["files"] = variation["files"]
    elif kind == "background_factor":
        _scale_background(config["backgrounds"][analysis.name("qq")], *variation[kind].values())
    elif kind == "normalisation_factor":
        normalisation = config["normalisation"]
        normalisation.get("decays", normalisation.get("cross_section"))["value"] *= variation[kind]
    else:
        for section in _varied_sections(analysis, config):
            section |= variation
    return config


def _files_owner(analysis, config):
    options = analysis.options
    if options.samples != "second":
        return config["mc"]
    owners = config["modes"] if options.mc == "own files" else config["mc"]["productions"]
    return owners[varied_sample_name(analysis)]


def _scale_background(background, factor):
    numbers = [background[key] for key in ("scale", "cross_section", "total") if key in background]
    for number in numbers + list(background.get("counts", {}).values()):
        number["value"] *= factor


@identity(lambda o: _is_plain_inversion(o) and set(o.systematics) - {"relative", "replicas"})
def systematic(analysis, rng):
    """A systematic's up variation is the result of the edited analysis, less the nominal one."""
    kind = pick(rng, [kind for kind in analysis.options.systematics if kind not in ("relative", "replicas")])
    name = analysis.name(kind)
    nominal = analysis.result()
    edited = run(_edited_by_hand(analysis, kind, analysis.config()["systematics"][name]["up"]))
    shift = edited.branching_ratios - nominal.branching_ratios
    _assert_shift(nominal.variations[f"systematic:{name}"]["up"], shift, nominal, f"the variation of {kind}")


@identity(lambda o: _is_plain_inversion(o) and "replicas" in o.systematics)
def replicas(analysis, _):
    """The source of a set of replicas is the sample covariance of the results with each one's scale factor."""
    name = analysis.name("replicas")
    nominal = analysis.result()
    keys = analysis.config()["systematics"][name]["replicas"]
    variations = [{"scale_factor": keys["scale_factor"].format(number)} for number in range(keys["count"])]
    ratios = [run(_edited_by_hand(analysis, "scale_factor", variation)).branching_ratios for variation in variations]
    unit = np.outer(nominal.errors, nominal.errors)
    covariance = nominal.covariance_sources[f"systematic:{name}"]
    assert_close(covariance, np.cov(ratios, rowvar=False), unit, TOLERANCE["least_squares"], "the replicas")


@identity(lambda o: o.selections in ("square", "control"))
def relative_or_scale_factor(analysis, _):
    """`relative` on a selection equals a scale factor on its candidates, in the samples that it names.

    It leaves the backgrounds alone by default, and may refuse `samples`.
    """
    options = analysis.options
    samples = varied_sample_name(analysis) if options.samples else None
    config = analysis.but(systematics=()).config()
    relative = overlaid({"relative": 0.03, "selections": analysis.name("e")}, {"samples": samples})
    factor = f"({config['mc'].get('scale_factor', 1)}) * (seen == 0 ? 1.03 : 1)"
    by_factor = {"up": {"scale_factor": factor}, "samples": samples or "mc"}
    with_relative = config | {"systematics": {"efficiency": relative}}
    got = unless_refused(run, with_relative) if samples else run(with_relative)
    if got is not None:
        assert_same(got, run(config | {"systematics": {"efficiency": by_factor}}), f"`relative` on {options.samples!r}")


@identity()
def idle_systematic(analysis, rng):
    """A systematic that changes nothing shifts nothing, and leaves every other number as it was."""
    config = analysis.config()
    variations = [{"replace": {"p": "1 * p"}}, {"replace": {"momentum": "1 * momentum"}}]
    variations += [{key: f"1 * ({config['mc'].get(key, 1)})"} for key in WEIGHT_KEYS]
    variation = pick(rng, variations)
    config.setdefault("systematics", {})["idle"] = {"up": variation}
    assert_same(run(config), analysis.result(), f"with an idle {next(iter(variation))}")


@identity(lambda o: set(o.systematics) - {"relative", "replicas"})
def down_alone(analysis, rng):
    """A variation as `down` alone gives what it gives as `up` alone, but for the sign of its shift."""
    kind = pick(rng, [kind for kind in analysis.options.systematics if kind not in ("relative", "replicas")])
    name = analysis.name(kind)
    source = f"systematic:{name}"
    as_up = analysis.but(two_sided=False)
    config = as_up.config()
    config["systematics"][name]["down"] = config["systematics"][name].pop("up")
    result = run(config)
    mirrored = replace(
        result,
        shifts=result.shifts | {source: -result.shifts[source]},
        variations=result.variations | {source: {"up": result.variations[source]["down"]}},
    )
    assert_same(mirrored, as_up.result(), f"{kind} as `down`")


def _without_profiling(config):
    """Return the config with `profile: false` in every systematic."""
    return overlaid(config, {"systematics": {name: {"profile": False} for name in config["systematics"]}})


@identity(lambda o: o.systematics and not o.periods and (o.is_square or o.fit == "least_squares"))
def nothing_to_profile(analysis, _):
    """`profile: false` changes nothing in a square problem, nor in the default fit of one period."""
    expected = analysis.result()
    if expected.ndf and analysis.options.fit == "likelihood":  # a ratio rests on 0, and leaves a selection to spare
        raise NotApplicableError
    assert_same(run(_without_profiling(analysis.config())), expected, "with `profile: false`")


@identity(lambda o: o.systematics)
def unprofiled_or_absent(analysis, _):
    """With `profile: false`, the ratios are those of the analysis without its systematics."""
    unprofiled = run(_without_profiling(analysis.config()))
    absent = run(overlaid(analysis.config(), {"systematics": None}))
    _assert_shift(unprofiled.branching_ratios, absent.branching_ratios, absent, "an unprofiled ratio")


@identity(lambda o: not o.looks and o.backgrounds != "counts")
def looks_change_nothing(analysis, _):
    """Plots, a cutflow, a cross-check and a derived quantity change no ratio and no error."""
    with_looks = analysis.but(looks=True).result()
    assert_same(with_looks, analysis.result(), "with plots", keep=lambda name: not name.startswith("cross_checks"))


@identity(lambda o: o.backgrounds != "counts")
def cross_check(analysis, rng):
    """A cross-check's difference is the result of the edited analysis less the nominal one. An idle one has none."""
    analysis = analysis.but(looks=False)
    config = analysis.config()
    check = pick(rng, [{"define": {"p_min": 1.6}}, {"preselection": "p < 5"}])
    edited = overlaid(config, check)
    if "preselection" in check:
        edited["preselection"] = f"{config['preselection']} and {check['preselection']}"
    result = run(config | {"cross_checks": {"changed": check, "idle": {"preselection": "p > -1"}}})
    difference = run(edited).branching_ratios - result.branching_ratios
    _assert_shift(result.cross_checks["changed"]["difference"], difference, result, "the cross-check")
    _assert_shift(result.cross_checks["idle"]["difference"], 0 * difference, result, "an idle cross-check")


@identity(lambda o: o.looks)
def scan(analysis, _):
    """A scan's shift at a value, and its error, are those of the cross-check with that value."""
    result = analysis.result()
    check = result.cross_checks[analysis.name("tight")]
    scanned = taubr.scan(analysis.config(), "p_min", [1.6], jobs=1, cache=False)
    _assert_shift(scanned.shifts[0], check["difference"], result, "the scan's shift")
    _assert_shift(scanned.shift_errors[0], check["errors"], result, "the scan's error")


@identity(lambda o: o.periods)
def period_alone(analysis, rng):
    """What a result gives for one period alone is the result of the config with that period and no other."""
    config = analysis.config()
    period = pick(rng, list(config["periods"]))
    alone = run(config | {"periods": {period: config["periods"][period]}})
    reported = analysis.result().periods[period]
    _assert_shift(reported["branching_ratios"], alone.branching_ratios, alone, "a period's ratios")
    _assert_shift(reported["errors"], alone.errors, alone, "a period's errors")


def _values_with_errors(analysis, config):
    """Return the part of the config that holds each one-parameter source's value and error."""
    options = analysis.options
    values = {}
    if options.fixed:
        values[f"fixed:{analysis.name('pi')}"] = config["modes"][analysis.name("pi")]["fixed"]
    if options.normalisation == "decays" and options.backgrounds != "cross_section":
        values["normalisation"] = config["normalisation"]["decays"]
    if options.backgrounds == "scale":
        values[f"background:{analysis.name('qq')}"] = config["backgrounds"][analysis.name("qq")]["scale"]
    return values


@identity(lambda o: _is_plain_inversion(o) and (o.fixed or o.normalisation == "decays" or o.backgrounds == "scale"))
def given_error(analysis, rng):
    """The shift of a fixed ratio, a given N or a background's scale is its error times the result's derivative."""
    source = pick(rng, list(_values_with_errors(analysis, analysis.config())))
    ratios = []
    for step in (STEP, -STEP):
        config = analysis.but(systematics=(), looks=False).config()
        number = _values_with_errors(analysis, config)[source]
        number["value"] += step * number["error"]
        ratios.append(run(config).branching_ratios)
    nominal = analysis.result()
    derivative = (ratios[0] - ratios[1]) / (2 * STEP)
    _assert_shift(nominal.shifts[source], derivative, nominal, source.partition(":")[0], DERIVATIVE_TOLERANCE)


@identity(lambda o: _is_plain_inversion(o) and o.correction)
def table_error(analysis, _):
    """A table's correlated error is the result's derivative by all its bins together, times that error."""
    config = analysis.but(systematics=(), looks=False).config()
    del config["corrections"]["pid"]["uncorrelated"]
    nominal = run(config)
    ratios = []
    for step in (STEP, -STEP):
        config["corrections"]["pid"]["table"] = analysis.table([factor + step * 0.01 for factor in TABLE_FACTORS])
        ratios.append(run(config).branching_ratios)
    shift = (ratios[0] - ratios[1]) / (2 * STEP)
    unit = np.outer(nominal.errors, nominal.errors)
    covariance = nominal.covariance_sources["correction:pid"]
    assert_close(covariance, np.outer(shift, shift), unit, DERIVATIVE_TOLERANCE, "the table's error")


@identity(lambda o: o.mc == "one sample" and not o.periods and o.normalisation in ("decays", "luminosity"))
def expected_data(analysis, _):
    """Expected data give back the MC's own ratios, which are shares of all its decays.

    A given total does not count the decays of no mode, and a fixed ratio is not the MC's.
    """
    options = analysis.options
    if options.fixed or options.correction == "weight" or (options.other_decays and options.is_skimmed):
        raise NotApplicableError
    if options.backgrounds == "free":  # its size is not known
        raise NotApplicableError
    config = analysis.but(looks=False).config() | {"data": {"expected": analysis.decays()}}
    result = run(config)
    events = analysis.events("mc")
    all_decays = events["w"].sum() * ev.counted_modes(events, options.layout).shape[1]
    _assert_shift(result.branching_ratios, np.array(analysis.totals("mc")) / all_decays, result, "the expected ratios")


@identity(lambda o: o.mc == "one sample" and o.generated in ("", "expression") and not (o.periods or o.pairs))
def mc_as_data(analysis, _):
    """The MC's own events, taken as data of a known number of decays, give back the MC's own ratios.

    With `pairs` they do not, as a finite sample's pairs are not exactly those of independent decays.
    """
    analysis = analysis.but(weights="", scale_factors=False, correction="", backgrounds="", systematics=(), samples="")
    analysis = analysis.but(normalisation="decays", fixed=False, looks=False)
    decays = ev.counted_modes(analysis.events("mc"), analysis.options.layout).size
    config = analysis.config() | {"normalisation": {"decays": decays}}
    config["data"]["files"] = analysis.files("mc", copy_number=1)
    if analysis.options.other_decays == "selected":  # which no mode would account for
        raise NotApplicableError
    result = run(config)
    _assert_shift(result.branching_ratios, np.array(analysis.totals("mc")) / decays, result, "the MC's ratios")
