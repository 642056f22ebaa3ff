"""A trial's events in files: plainly, or spread as an experiment keeps them."""

import awkward as ak
import hist
import numpy as np
import uproot

from choices import OWN_WEIGHTS
from nature import kept

MOMENTA = ("p", "p0", "p1", "tag_p")


def write_trees(path, decays=None, **trees):
    """Write each tree that has branches, and the histogram `decays` of these generated events if there are any."""
    with uproot.recreate(path, compression=None) as file:
        if decays:
            file["decays"] = histogram_by_mode(decays)
        for tree, branches in trees.items():
            if branches:
                arrays = {key: ak.to_packed(values) for key, values in branches.items()}
                file.mktree(tree, {key: values.type.content for key, values in arrays.items()}).extend(arrays)


def histogram_by_mode(events):
    """Return a histogram with a bin for each mode, which each tau has filled with its event's weight."""
    histogram = hist.Hist(hist.axis.Integer(0, events["mode"].max() + 1), storage=hist.storage.Weight())
    return histogram.fill(events["mode"].ravel(), weight=events["w"].repeat(2))


def alternate_events(branches, run):
    """Return the rows of the even events for run 0 and of the odd ones for run 1, or None if there are no branches."""
    if not branches:
        return None
    number = branches.get("event", np.arange(len(branches["w"])))
    return kept(branches, number % 2 == run)


def write_plainly(stem, events, generated, decays):
    """Gives the sample's keys."""
    write_trees(f"{stem}.root", events=events, generated=generated, decays=decays)
    return {"files": f"{stem}.root", "tree": "events"}


def write_spread(stem, events, generated, decays):
    """Two runs in a list. The classes are in friends, the momenta are four-vectors, and only one has both triggers."""
    number = np.asarray(events.get("event", np.arange(len(events["fired"]))))
    define = {"fired": "HLT_a or Alt$(HLT_b, false)"} | {name: f"{name}_p4.P()" for name in MOMENTA if name in events}
    for run, rows in enumerate((number < np.median(number), number >= np.median(number))):
        own = kept(events, rows)
        scores = {name: own.pop(name) for name in list(own) if "seen" in name}
        fired, by_b = own.pop("fired"), (number[rows] % 2 == 1) & bool(run)
        own |= {"HLT_a": fired & ~by_b} | ({"HLT_b": fired & by_b} if run else {})
        for name in set(MOMENTA) & set(own):
            p = own.pop(name)
            members = {"pt": p / np.cosh(0.5), "eta": 0 * p + 0.5, "phi": 0 * p, "mass": 0 * p}
            own |= {f"{name}_p4.{member}": values for member, values in members.items()}
        totals = {"generated": alternate_events(generated, run), "decays": alternate_events(decays, run)}
        write_trees(f"{stem}_{run}.root", events=own, **totals)
        write_trees(f"{stem}_{run}_scores.root", scores=scores)
    stem.with_suffix(".txt").write_text(f"{stem.name}_0.root\n{stem.name}_1.root\n")
    return {"files": f"{stem}.txt", "tree": "events", "friends": "{folder}/{stem}_scores.root", "define": define}


def write_analysis(analysis, config, folder):
    """Writes every sample of a trial into the folder, and names its files in the config."""
    written = {}
    for name, events in analysis.samples.items():
        section = config
        for key in f"periods.{name.replace('/', '.')}".split(".")[0 if "/" in name else 1 :]:
            section = section.setdefault(key, {})
        # Periods that share their MC must name the same files.
        has_one_mc = analysis.choices.periods in ("two with one MC", OWN_WEIGHTS)
        shared = name.partition("/")[2] if "/mc." in name and has_one_mc else name
        if shared not in written:
            write = write_spread if analysis.choices.spread_over_files else write_plainly
            stem = folder / str(len(written))
            written[shared] = write(stem, events, analysis.generated.get(name), analysis.histogrammed.get(name))
        section |= written[shared]
