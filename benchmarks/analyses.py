"""A whole analysis of a given kind: its config, its events, and the true ratios."""

from dataclasses import replace

import effects
import numpy as np
import totals

import choices as slips
from nature import Detector, as_collections, generator_weights, joined, kept, laid_out, passing, with_pile_up

TAUS = ("mode", "seen", "p")
EVENT_CUTS = {
    "none": (None, lambda *_: True),
    "tag": ("other(seen) <= 1", lambda _, other: other <= 1),
    "veto": ("not (seen == 0 and other(seen) == 0)", lambda seen, other: (seen != 0) | (other != 0)),
}
CROSS_CHECKS = {"subset": {"preselection": "p < 5 or p > 9"}, "threshold": {"define": {"p_min": 1.4}}}
# The same cuts where the other tau need not be a candidate.
IN_A_COLLECTION = {
    "other(seen) <= 1": "n_seen0 + n_seen1 - (seen <= 1) == 1",
    "other(seen) == 0": "n_seen0 - (seen == 0) == 1",
    "other(seen) == 1": "n_seen1 - (seen == 1) == 1",
}
OTHER_P_MIN = 2
SKIM_MARGIN = 0.9  # a factor on a skim's thresholds, so that it keeps what passes once the momenta are raised
UNMATCHED_SHARE = 0.03
# For periods that share events. The branch `lot` is uniform from 0 to 1, and has nothing to do with the rest.
TAGS = {"e_tag": "other(seen) == 0", "mu_tag": "other(seen) == 1"}
KEPT_BY_CUT = 0.7
DATA_CUTS = {"early": f"lot < {KEPT_BY_CUT}", "late": f"lot > 1 - {KEPT_BY_CUT}"}
PILE_UP = {
    "early": ("1.5 - lot", lambda lot: 1.5 - lot),
    "late": ("0.2 + 2.4 * lot * lot", lambda lot: 0.2 + 2.4 * lot**2),
}


class Analysis:
    """One analysis, with the events that it is run on.

    Attributes:
        config: The config, without any files.
        true: The true ratios, of the modes that the config leaves out too.
        samples: Each sample's branches, by its name.
        generated: The branches of the tree of generated events, for each sample that has one.
        histogrammed: The generated events, for each sample that has a histogram of them.
    """

    def __init__(self, rng, choices, folder):
        self.rng = rng
        self.choices = choices
        self.samples = {}
        self.generated = {}
        self.histogrammed = {}
        self.simulated = rng.dirichlet(np.full(choices.modes, 12.0))
        true = self.simulated * rng.uniform(0.8, 1.2, choices.modes)
        self.true = true / true.sum()
        self.names = [f"m{j}" for j in range(choices.modes - (choices.last_mode == "left out"))]
        self.config = self._description()
        self._identification = effects.correct_identification(self.config, rng, choices, folder)
        self._vertex_shares = effects.reweight_pile_up(self.config, rng, folder) if choices.pile_up_table else None
        self._fake_rate = effects.vary_fake_rate(self.config, rng) if choices.fake_rate else 1
        self._momentum_scale = effects.vary_momentum_scale(self.config, rng) if choices.momentum_scale else 1
        effects.restate_systematics(self.config, choices)
        self._cross_sections = self._measured(0.9, 0.003), self._measured(0.054, 0.08)  # of taus and of fakes
        isolated = choices.last_mode == "left out" and choices.slip != slips.IGNORED_MODE
        detector, mc = Detector.draw(rng, choices.modes, isolated), None
        has_one_data_set = choices.periods in ("one", slips.TWO_TAGS, slips.OVERLAPPING_CUTS)
        for period in [""] if has_one_data_set else ["early", "late"]:
            keys = self.config.setdefault("periods", {}).setdefault(period, {}) if period else self.config
            if choices.periods == "two":
                detector = Detector.draw(rng, choices.modes, isolated)
            if choices.periods == "two" or mc is None:
                mc = self._simulate(detector)
            prefix = f"{period}/" * bool(period)
            self._describe_mc(keys, prefix, mc)
            self._record(keys, prefix, detector, choices.data_events // (3 if period == "late" else 1))
        if choices.periods == slips.TWO_TAGS:
            preselection = self.config["preselection"]
            self.config["periods"] = {
                name: {"preselection": f"{preselection} and {self._in_layout(tag)}"} for name, tag in TAGS.items()
            }
        elif choices.periods == slips.OVERLAPPING_CUTS:
            self.config["periods"] = {name: {"data": {"cut": cut}} for name, cut in DATA_CUTS.items()}

    def _description(self):
        c = self.choices
        true_mode = "mode[match]" if c.layout == slips.COLLECTION else "mode"
        modes = {name: {"truth": f"{true_mode} == {j}"} for j, name in enumerate(self.names)}
        for name, generated in totals.inherited_totals(c, self.names).items():
            modes[name]["generated"] = generated
        if c.last_mode == "rest":
            modes[self.names[-1]]["truth"] = "rest"
        if c.last_mode == "fixed":
            modes[self.names[-1]]["fixed"] = self._measured(self.true[-1], 0.02)
        config = {
            "mc": {"weight": "w", "unmatched": "ignore" if c.slip == slips.IGNORED_MODE else None},
            "preselection": self._preselection(),
            "modes": modes,
            "selections": self._selections(),
            "pairs": c.pairs and c.slip not in (slips.NO_PAIRS, slips.ROWS_APART),
            "systematics": {},
            "fit": c.fit,
            "define": {"p_min": 1},
            "cross_checks": {c.cross_check: CROSS_CHECKS[c.cross_check]} if c.cross_check != "none" else None,
        }
        if c.layout == "sides":
            config["candidates"] = [{name: f"{name}{side}" for name in TAUS} for side in (0, 1)]
        elif c.layout in ("rows", "one candidate"):
            config["event_id"] = "event"
        if c.layout == "one candidate" and config["pairs"]:
            config["pairs"] = {"other": {name: f"tag_{name}" for name in TAUS}}
        if c.slip == slips.DROPPED_WEIGHT:
            config["systematics"]["pileup"] = {"up": {"weight": "1 + 0.001 * p"}, "samples": "mc"}
        config["mc"] |= self._random_cut()
        if c.slip == slips.NO_FRACTION:
            del config["mc"]["fraction"]
        return config

    def _preselection(self):
        cuts = ["fired and p > p_min"]
        if self.choices.event_cut != "none":
            cuts.append(self._in_layout(EVENT_CUTS[self.choices.event_cut][0]))
        if self.choices.momentum_scale:
            cuts.append(f"other(p) > {OTHER_P_MIN}")
        return " and ".join(cuts)

    def _in_layout(self, cut):
        """Return a cut on the other tau's class as the layout needs it written."""
        if self.choices.layout == slips.COLLECTION:
            for usual, replacement in IN_A_COLLECTION.items():
                cut = cut.replace(usual, replacement)
        return cut

    def _random_cut(self):
        """Return the keys with which a simulated sample keeps a random share of its events, if it does."""
        fraction = self.choices.fraction
        return {"cut": f"coin < {fraction}", "fraction": fraction} if fraction < 1 else {}

    def _with_coins(self, events):
        """Return the events with the branch that the random cut needs, if there is such a cut."""
        if self.choices.fraction == 1:
            return events
        return events | {"coin": self.rng.random(len(events["p"]))}

    def _selections(self):
        c = self.choices
        classes = range(len(self.names) - (c.last_mode == "fixed" and c.normalisation != "free"))
        selections = {f"s{i}": f"seen == {i}" for i in classes}
        if c.selections == "overlapping":
            selections = {f"s{i}": f"seen == {i} or seen == {i - 1} and p > 4" for i in classes}
        elif c.selections == "cumulative":
            selections = {f"s{i}": f"seen <= {i}" for i in classes}
        elif c.selections == "binned":
            most = 12 if c.fit == "likelihood" else 6
            edges = [0, *np.geomspace(2, 2.4 * most, self.rng.integers(1, most)).round(1).tolist(), 999]
            selections = {f"s{i}": {"cut": f"seen == {i}", "of": "p", "bins": edges} for i in classes}
        elif c.selections == "nested":
            selections["most"] = "seen == 0 and p > 1.04"
        return selections | ({"control": "seen <= 1 and p < 1.9"} if c.background == "free" else {})

    def _measured(self, true, relative):
        """An outside number, off by its error."""
        return {"value": true * self.rng.normal(1, relative), "error": true * relative}

    def _passes(self, events, margin=1):
        """Tell for each tau whether it passes the preselection, with its thresholds multiplied by `margin`."""
        event_cut = EVENT_CUTS[self.choices.event_cut][1](events["seen"], events["seen"][:, ::-1])
        passes = events["fired"][:, None] & (events["p"] > margin) & event_cut
        if self.choices.momentum_scale:
            passes &= events["p"][:, ::-1] > margin * OTHER_P_MIN
        if self.choices.layout == slips.COLLECTION:
            passes &= events["seen"] < len(self.names)
        return passes

    def _preselected(self, events):
        passed = self._passes(events)
        return {"seen": events["seen"][passed], "p": events["p"][passed]}

    def _in_tree(self, events):
        """What a skim keeps, laid out as the analysis has it."""
        c = self.choices
        if c.layout == slips.COLLECTION:
            return as_collections(events, len(self.names))
        margin = SKIM_MARGIN if c.momentum_scale else 1
        if c.skim != "none":
            events = kept(events, self._passes(events, margin).any(axis=1))
        rows = laid_out(events, c.layout)
        if c.skim != "none" and c.layout == "one candidate":
            rows = kept(rows, self._passes(events, margin).ravel())
        if c.slip == slips.ROWS_APART:
            rows = kept(rows, np.argsort(np.arange(len(rows["p"])) % 2, kind="stable"))
        return rows

    def _simulate(self, detector):
        c = self.choices
        events = round(c.mc_events / c.fraction)
        productions = {"generic": detector.record(self.rng, events, self.simulated)}
        if c.signal:
            productions["signal"] = detector.record(self.rng, events // 2, self.simulated, first=1)
        productions = {name: self._with_coins(mc) for name, mc in productions.items()}
        if c.pile_up_table:
            productions = {name: with_pile_up(self.rng, mc) for name, mc in productions.items()}
        if c.periods == slips.OWN_WEIGHTS:
            productions = {name: self._with_lots(mc) for name, mc in productions.items()}
        return {
            name: mc | {"w": generator_weights(self.rng, len(mc["p"]), c.weights)} for name, mc in productions.items()
        }

    def _with_lots(self, events):
        return events | {"lot": self.rng.random(len(events["p"]))}

    def _as_matched(self, mc):
        """Return the MC with the truth that its ntuple has, which is NaN where the matching failed."""
        if self.choices.slip != slips.NAN_TRUTH:
            return mc
        is_unmatched = self.rng.random(mc["mode"].shape) < UNMATCHED_SHARE
        return mc | {"mode": np.where(is_unmatched, np.nan, mc["mode"])}

    def _describe_mc(self, keys, prefix, productions):
        c = self.choices
        for name, mc in productions.items():
            sample = f"{prefix}mc.productions.{name}" if prefix or c.signal else "mc"
            self.samples[sample] = self._in_tree(self._as_matched(mc))
            event_weights = mc["w"]
            if c.periods == slips.OWN_WEIGHTS:
                expression, pile_up = PILE_UP[prefix.removesuffix("/")]
                keys.setdefault("mc", {})["weight"] = f"{self.config['mc']['weight']} * ({expression})"
                event_weights = mc["w"] * pile_up(mc["lot"])
            truth_tree = totals.truth_tree(c, mc)
            if truth_tree:
                self.generated[sample] = truth_tree
            if totals.has_histogram(c, name):
                self.histogrammed[sample] = {"mode": mc["mode"], "w": mc["w"]}
            generated = totals.production_totals(c, self.names, name, modes=mc["mode"], weights=event_weights)
            if sample == "mc":
                for mode, given in generated.items():
                    self.config["modes"][mode]["generated"] = given
            else:
                forced = (
                    {"forced": None if c.slip == slips.NOT_FORCED else "m1", "scale": 0.7} if name == "signal" else {}
                )
                keys.setdefault("mc", {}).setdefault("productions", {})[name] = {"generated": generated, **forced}

    def _record(self, keys, prefix, detector, events):
        c = self.choices
        real = replace(
            detector,
            trigger=detector.trigger * (0.92 if c.trigger else 1),
            confusion=detector.confusion * np.where(np.arange(c.modes) == 2, effects.HEADROOM, 1),
            identification=self._identification,
            momentum_scale=self._momentum_scale,
        )
        before_cut = events / KEPT_BY_CUT if c.periods == slips.OVERLAPPING_CUTS else events
        data = self._collisions(real, before_cut)
        if c.periods == slips.OVERLAPPING_CUTS:
            data = self._with_lots(data)
        if c.data == "counts":
            columns = self._preselected(data)
            counts = {name: passing(selection, columns) for name, selection in self.config["selections"].items()}
            keys["data"] = {"counts": counts, "total": len(columns["p"])}
        else:
            self.samples[f"{prefix}data"] = self._in_tree(data)
        luminosity = self._measured(events / 0.9, 0.006 if prefix != "early/" else 0.03)
        if c.normalisation == "luminosity":  # the cross section is one number for all periods
            self.config.setdefault("normalisation", {})["cross_section"] = self._cross_sections[0]
            keys.setdefault("normalisation", {})["luminosity"] = luminosity
        else:
            keys["normalisation"] = {"decays": 2 * events} if c.normalisation == "decays" else c.normalisation
            keys["luminosity"] = luminosity if c.background == "cross section" else None
        if c.background != "none":
            keys.setdefault("backgrounds", {}).setdefault("fakes", {}).update(
                self._background(prefix, detector, 0.06 * events)
            )

    def _collisions(self, detector, events):
        """Return the recorded events, with their background, where this many tau pairs are expected."""
        c, rng = self.choices, self.rng
        # More fakes are selected either as more are identified, or under a tag or a veto as there are more of them.
        rate = self._fake_rate if c.event_cut == "none" else 1
        fakes = rng.poisson(0.06 * events * (self._fake_rate / rate)) if c.background != "none" else 0
        taus = detector.record(rng, rng.poisson(events), self.true)
        if c.pile_up_table:
            taus = with_pile_up(rng, taus, self._vertex_shares)
            del taus["vertices"]
        # A background that is given as numbers cannot follow a variation.
        momentum_scale = 1 if c.background == "numbers" else self._momentum_scale
        return joined(taus, detector.fakes(rng, fakes, rate=rate, momentum_scale=momentum_scale))

    def _background(self, prefix, detector, events):
        c, rng = self.choices, self.rng
        if c.background == "numbers":
            columns, share = self._preselected(detector.fakes(rng, 60_000)), events / 60_000
            counts = {name: share * passing(text, columns) for name, text in self.config["selections"].items()}
            return {"counts": counts, "total": share * len(columns["p"]), "scale": self._measured(1, 0.08)}
        scale = 80 if c.slip == slips.TINY_BACKGROUND else rng.choice([0.2, 0.5]) * c.fraction
        size = round(events / scale) if c.background == "cross section" else max(rng.poisson(events / scale), 1)
        self.samples[f"{prefix}backgrounds.fakes"] = self._in_tree(self._with_coins(detector.fakes(rng, size)))
        if c.background == "cross section":
            self.config.setdefault("backgrounds", {}).setdefault("fakes", {})["cross_section"] = self._cross_sections[1]
            return {"generated": size} | self._random_cut()
        if c.background == "free":
            return {"scale": "free"}
        return {"scale": self._measured(scale, 0.08)} | self._random_cut()
