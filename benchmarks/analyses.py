"""A whole analysis of a given kind: its config, its events, and the true ratios."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

import choices as slips
from nature import Detector, generator_weights, joined, kept, laid_out, passing

TAUS = ("mode", "seen", "p")
EVENT_CUTS = {
    "none": (None, lambda *_: True),
    "tag": ("other(seen) <= 1", lambda _, other: other <= 1),
    "veto": ("not (seen == 0 and other(seen) == 0)", lambda seen, other: (seen != 0) | (other != 0)),
}
CROSS_CHECKS = {"subset": {"preselection": "p < 5 or p > 9"}, "threshold": {"define": {"p_min": 1.4}}}
TABLE_EDGES = np.array([0, 2, 4, 8, np.inf])
HEADROOM = 1.1  # nature can only lower an efficiency, so the data's is first raised by this
REPLICAS = 40
# For periods that share events. The branch `lot` is uniform from 0 to 1, and has nothing to do with the rest.
TAGS = {"e_tag": "other(seen) == 0", "mu_tag": "other(seen) == 1"}
KEPT_BY_CUT = 0.7
DATA_CUTS = {"early": f"lot < {KEPT_BY_CUT}", "late": f"lot > 1 - {KEPT_BY_CUT}"}
PILE_UP = {
    "early": ("1.5 - lot", lambda lot: 1.5 - lot),
    "late": ("0.2 + 2.4 * lot * lot", lambda lot: 0.2 + 2.4 * lot**2),
}


class Analysis:
    """By the sample's name, `samples` are its branches, and `generated` those of a tree of generated events."""

    def __init__(self, rng, choices, folder):
        self.rng, self.choices, self.samples, self.generated = rng, choices, {}, {}
        self.simulated = rng.dirichlet(np.full(choices.modes, 12.0))
        true = self.simulated * rng.uniform(0.8, 1.2, choices.modes)
        self.true = true / true.sum()
        self.names = [f"m{j}" for j in range(choices.modes - (choices.last_mode == "left out"))]
        self.config = self._description()
        self._identification = self._correct(folder)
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
            self.config["periods"] = {name: {"preselection": f"{preselection} and {tag}"} for name, tag in TAGS.items()}
        elif choices.periods == slips.OVERLAPPING_CUTS:
            self.config["periods"] = {name: {"data": {"cut": cut}} for name, cut in DATA_CUTS.items()}

    def _description(self):
        c = self.choices
        modes = {name: {"truth": f"mode == {j}"} for j, name in enumerate(self.names)}
        if c.last_mode == "rest":
            modes[self.names[-1]]["truth"] = "rest"
        if c.last_mode == "fixed":
            modes[self.names[-1]]["fixed"] = self._measured(self.true[-1], 0.02)
        config = {
            "mc": {"weight": "w", "unmatched": "ignore" if c.slip == slips.IGNORED_MODE else None},
            "preselection": " and ".join(filter(None, ["fired and p > p_min", EVENT_CUTS[c.event_cut][0]])),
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
        elif c.layout != "lists":
            config["event_id"] = "event"
        if c.layout == "one candidate" and config["pairs"]:
            config["pairs"] = {"other": {name: f"tag_{name}" for name in TAUS}}
        if c.slip == slips.DROPPED_WEIGHT:
            config["systematics"]["pileup"] = {"up": {"weight": "1 + 0.001 * p"}, "samples": "mc"}
        return config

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

    def _correct(self, folder):
        """Writes the scale factors into the config, and gives nature's own as a function of (seen, p)."""
        c, rng, mc = self.choices, self.rng, self.config["mc"]
        # A factor on a class that a veto uses would change which events are vetoed, and be another analysis.
        lowest = 0 if c.event_cut == "tag" and c.identification == "table" else 2
        true = {"none": np.ones(4), "factor": np.array([0.9, 0.9, 1, 1])}.get(c.identification, rng.uniform(0.88, 1, 4))
        factors = ["seen == 2 and p < 4 ? 0.9 : 1"] * (c.identification == "factor")
        of_preselection = ["0.92"] * (c.trigger and c.slip != slips.TRIGGER_AS_FACTOR)
        factors += ["0.92"] * (c.slip == slips.TRIGGER_AS_FACTOR)
        if c.identification == "table":
            stated = true + 0.02 * rng.normal(size=4) + 0.008 * rng.normal()
            rows = (f"{a},{b},{value},0.02,0.008" for (a, b), value in zip(pairwise(TABLE_EDGES), stated, strict=True))
            (folder / "id.csv").write_text("\n".join(["p_min,p_max,factor,stat,syst", *rows]))
            keys = {"axes": {"p": "p"}, "value": "factor", "uncorrelated": "stat", "correlated": "syst"}
            self.config["corrections"] = {
                "id": {"table": str(folder / "id.csv"), "where": f"{lowest} <= seen <= 2", **keys}
            }
            factors.append("id")
            of_preselection += ["other(id)"] * (lowest == 0)
        for key, parts in (("scale_factor", factors), ("preselection_scale_factor", of_preselection)):
            mc[key] = " * ".join(f"({part})" for part in parts) or None

        varied = f"{mc['scale_factor'] or 1} * (seen == 2 ? 1 + 0.015 * {{}} : 1)"
        if c.systematic == "two sides":
            sides = {side: {"scale_factor": varied.format(sign)} for side, sign in (("up", 1), ("down", -1))}
            self.config["systematics"]["tracking"] = sides | {"samples": "mc"}
        elif c.systematic == "replicas":
            self.config["define"] |= {f"draw{k}": float(draw) for k, draw in enumerate(rng.normal(size=REPLICAS))}
            replicas = {"count": REPLICAS, "scale_factor": varied.format("draw{}")}
            self.config["systematics"]["tracking"] = {"replicas": replicas, "samples": "mc"}
        off = 1 + 0.015 * rng.normal() * (c.systematic != "none")

        def identification(seen, p):
            factor = np.where((lowest <= seen) & (seen <= 2), true[np.digitize(p, TABLE_EDGES) - 1], 1)
            return factor * np.where(seen == 2, off / HEADROOM, 1)

        return identification

    def _passes(self, events):
        """The preselection, for each tau."""
        event_cut = EVENT_CUTS[self.choices.event_cut][1](events["seen"], events["seen"][:, ::-1])
        return events["fired"][:, None] & (events["p"] > 1) & event_cut

    def _preselected(self, events):
        passed = self._passes(events)
        return {"seen": events["seen"][passed], "p": events["p"][passed]}

    def _in_tree(self, events):
        """What a skim keeps, laid out as the analysis has it."""
        c = self.choices
        if c.skim != "none":
            events = kept(events, self._passes(events).any(axis=1))
        rows = laid_out(events, c.layout)
        if c.skim != "none" and c.layout == "one candidate":
            rows = kept(rows, self._passes(events).ravel())
        if c.slip == slips.ROWS_APART:
            rows = kept(rows, np.argsort(np.arange(len(rows["p"])) % 2, kind="stable"))
        return rows

    def _simulate(self, detector):
        c = self.choices
        productions = {"generic": detector.record(self.rng, c.mc_events, self.simulated)}
        if c.signal:
            productions["signal"] = detector.record(self.rng, c.mc_events // 2, self.simulated, first=1)
        if c.periods == slips.OWN_WEIGHTS:
            productions = {name: self._with_lots(mc) for name, mc in productions.items()}
        return {
            name: mc | {"w": generator_weights(self.rng, len(mc["p"]), c.weights)} for name, mc in productions.items()
        }

    def _with_lots(self, events):
        return events | {"lot": self.rng.random(len(events["p"]))}

    def _describe_mc(self, keys, prefix, productions):
        c = self.choices
        for name, mc in productions.items():
            sample = f"{prefix}mc.productions.{name}" if prefix or c.signal else "mc"
            self.samples[sample], generated = self._in_tree(mc), {}
            event_weights = mc["w"]
            if c.periods == slips.OWN_WEIGHTS:
                expression, pile_up = PILE_UP[prefix.removesuffix("/")]
                keys.setdefault("mc", {})["weight"] = f"w * ({expression})"
                event_weights = mc["w"] * pile_up(mc["lot"])
            if c.skim == "tree":
                self.generated[sample] = {"first": mc["mode"][:, 0], "second": mc["mode"][:, 1], "w": mc["w"]}
                if "lot" in mc:
                    self.generated[sample]["lot"] = mc["lot"]
                generated = {
                    m: {"expression": f"(first == {j}) + (second == {j})", "tree": "generated"}
                    for j, m in enumerate(self.names)
                }
            elif c.skim == "numbers":
                weights = event_weights ** (c.slip != slips.COUNT_FOR_WEIGHTS)
                sums = {
                    m: (mc["mode"] == j).sum(axis=1) @ weights / (1 + (c.slip == slips.EVENTS_FOR_DECAYS))
                    for j, m in enumerate(self.names)
                }
                generated = {
                    m: float(f"{n:.6g}") for m, n in (sums if name == "generic" else {"m1": weights.sum()}).items()
                }
            if sample == "mc":
                for mode, given in generated.items():
                    self.config["modes"][mode]["generated"] = given
            else:
                forced = (
                    {"forced": None if c.slip == slips.NOT_FORCED else "m1", "scale": 0.7} if name == "signal" else {}
                )
                keys.setdefault("mc", {}).setdefault("productions", {})[name] = {"generated": generated, **forced}

    def _record(self, keys, prefix, detector, events):
        c, rng = self.choices, self.rng
        real = replace(
            detector,
            trigger=detector.trigger * (0.92 if c.trigger else 1),
            confusion=detector.confusion * np.where(np.arange(c.modes) == 2, HEADROOM, 1),
            identification=self._identification,
        )
        before_cut = events / KEPT_BY_CUT if c.periods == slips.OVERLAPPING_CUTS else events
        fakes = rng.poisson(0.06 * before_cut) if c.background != "none" else 0
        data = joined(real.record(rng, rng.poisson(before_cut), self.true), real.fakes(rng, fakes))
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

    def _background(self, prefix, detector, events):
        c, rng = self.choices, self.rng
        if c.background == "numbers":
            columns, share = self._preselected(detector.fakes(rng, 60_000)), events / 60_000
            counts = {name: share * passing(text, columns) for name, text in self.config["selections"].items()}
            return {"counts": counts, "total": share * len(columns["p"]), "scale": self._measured(1, 0.08)}
        scale = 80 if c.slip == slips.TINY_BACKGROUND else rng.choice([0.2, 0.5])
        size = round(events / scale) if c.background == "cross section" else max(rng.poisson(events / scale), 1)
        self.samples[f"{prefix}backgrounds.fakes"] = self._in_tree(detector.fakes(rng, size))
        if c.background == "cross section":
            self.config.setdefault("backgrounds", {}).setdefault("fakes", {})["cross_section"] = self._cross_sections[1]
            return {"generated": size}
        return {"scale": "free" if c.background == "free" else self._measured(scale, 0.08)}
