"""A whole analysis, drawn at random: its config, its events, and the true ratios."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nature import Detector, generator_weights, joined, kept, laid_out

TAUS = ("mode", "seen", "p")
EVENT_CUTS = {
    "none": (None, lambda *_: True),
    "tag": ("other(seen) <= 1", lambda _, other: other <= 1),
    "veto": ("not (seen == 0 and other(seen) == 0)", lambda seen, other: (seen != 0) | (other != 0)),
}
# Each slip, with what an analysis needs for it to be possible.
SLIPS = {
    "no `pairs` under a tag or a veto": lambda c: c.event_cut != "none" and c.layout != "one candidate",
    "a trigger as `scale_factor`": lambda c: c.trigger and c.normalisation == "sample" and not c.identification,
    "`generated` as a count of weighted decays": lambda c: c.skim == "numbers" and c.weights != "none",
    "`generated` in events": lambda c: c.skim == "numbers" and c.event_cut != "tag",
    "an event's rows apart": lambda c: c.layout == "rows" and c.event_cut == "none",
    "a background of a few events": lambda c: c.background == "sample",
    "a mode left out with `unmatched: ignore`": lambda c: c.last_mode == "left out" and c.background == "none",
    "a variation that drops the weight": lambda c: c.skim == "numbers" and c.weights in ("large", "small"),
}


@dataclass(frozen=True)
class Choices:
    modes: int
    layout: str
    event_cut: str
    last_mode: str
    normalisation: str
    selections: str
    skim: str
    weights: str
    background: str
    trigger: bool
    identification: bool
    systematic: bool
    pairs: bool
    data_events: int
    mc_events: int
    slip: str | None = None

    @classmethod
    def draw(cls, rng):
        def one(*options):
            return options[rng.integers(len(options))]

        events, event_cut = int(10 ** rng.uniform(3.6, 4.4)), one("none", "none", "tag", "veto")
        last_mode = one("measured", "rest", "fixed", "left out")
        is_partial = last_mode == "left out"  # a skim and unitarity each need all the modes
        drawn = cls(
            modes=one(3, 4, 5),
            layout=one("sides", "lists", "rows", "one candidate"),
            event_cut=event_cut,
            last_mode=last_mode,
            normalisation=one("sample", "decays", "luminosity", "sample" if is_partial else "unitarity"),
            selections=one("exclusive", "overlapping", "binned", "nested"),
            skim="none" if is_partial else one("none", "none", "numbers", "numbers", "tree"),
            weights=one("none", "signed", "large", "small"),
            background=one("none", "sample", "numbers"),
            trigger=one(False, True),
            identification=one(False, True),
            systematic=one(False, True),
            pairs=event_cut != "none" or one(False, False, True),
            data_events=events,
            mc_events=int(events * one(1, 2, 4)),
        )
        possible = [slip for slip, applies in SLIPS.items() if applies(drawn)]
        return replace(drawn, slip=one(*possible)) if possible and rng.random() < 0.25 else drawn


class Analysis:
    """`samples` are the branches by the sample's name, and `generated` the trees of generated events beside them."""

    def __init__(self, rng, choices):
        self.rng, self.choices = rng, choices
        self.simulated = rng.dirichlet(np.full(choices.modes, 12.0))
        true = self.simulated * rng.uniform(0.8, 1.2, choices.modes)
        self.true, self.samples, self.generated = true / true.sum(), {}, {}
        isolated = choices.last_mode == "left out" and choices.slip != "a mode left out with `unmatched: ignore`"
        self.detector = Detector.draw(rng, choices.modes, isolated)
        self.names = [f"m{j}" for j in range(choices.modes - (choices.last_mode == "left out"))]
        self.config = self._description()
        self._simulate()
        self._record()

    def _description(self):
        c, rng = self.choices, self.rng
        modes = {name: {"truth": f"mode == {j}"} for j, name in enumerate(self.names)}
        if c.last_mode == "rest":
            modes[self.names[-1]]["truth"] = "rest"
        if c.last_mode == "fixed":
            modes[self.names[-1]]["fixed"] = self._measured(self.true[-1], 0.02)
        classes = range(len(self.names) - (c.last_mode == "fixed"))
        selections = {f"s{i}": f"seen == {i}" for i in classes}
        if c.selections == "overlapping":
            selections = {f"s{i}": f"seen == {i} or seen == {i - 1} and p > 4" for i in classes}
        elif c.selections == "binned":
            edges = [0, *np.geomspace(2, 14, rng.integers(1, 6)).round(1), 999]
            selections = {
                f"s{i} {low}": f"seen == {i} and {low} <= p < {high}" for i in classes for low, high in pairwise(edges)
            }
        elif c.selections == "nested":
            selections["most"] = "seen == 0 and p > 1.04"
        config = {
            "mc": {
                "weight": "w",
                "unmatched": "ignore" if c.slip == "a mode left out with `unmatched: ignore`" else None,
            },
            "preselection": " and ".join(filter(None, ["fired and p > 1", EVENT_CUTS[c.event_cut][0]])),
            "modes": modes,
            "selections": selections,
            "pairs": c.pairs and c.slip not in ("no `pairs` under a tag or a veto", "an event's rows apart"),
            "systematics": {},
        }
        if c.layout == "sides":
            config["candidates"] = [{name: f"{name}{side}" for name in TAUS} for side in (0, 1)]
        elif c.layout != "lists":
            config["event_id"] = "event"
        if c.layout == "one candidate" and config["pairs"]:
            config["pairs"] = {"other": {name: f"tag_{name}" for name in TAUS}}
        return config

    def _measured(self, true, relative):
        """An outside number, off by its error."""
        return {"value": true * self.rng.normal(1, relative), "error": true * relative}

    def _in_tree(self, events):
        """What a skim keeps, laid out as the analysis has it."""
        c = self.choices
        if c.skim != "none":
            events = kept(events, events["fired"] & self._passes(events).any(axis=1))
        rows = laid_out(events, c.layout)
        if c.skim != "none" and c.layout == "one candidate":
            rows = kept(rows, self._passes(events).ravel())
        return (
            kept(rows, np.argsort(np.arange(len(rows["p"])) % 2, kind="stable"))
            if c.slip == "an event's rows apart"
            else rows
        )

    def _passes(self, events):
        """The preselection, for each tau."""
        event_cut = EVENT_CUTS[self.choices.event_cut][1](events["seen"], events["seen"][:, ::-1])
        return events["fired"][:, None] & (events["p"] > 1) & event_cut

    def _simulate(self):
        c, config = self.choices, self.config
        mc = self.detector.record(self.rng, c.mc_events, self.simulated)
        mc["w"] = generator_weights(self.rng, c.mc_events, c.weights)
        self.samples["mc"] = self._in_tree(mc)
        for j, mode in enumerate(config["modes"].values()):
            if c.skim == "tree":
                mode["generated"] = {"expression": f"(first == {j}) + (second == {j})", "tree": "generated"}
                self.generated["mc"] = {"first": mc["mode"][:, 0], "second": mc["mode"][:, 1], "w": mc["w"]}
            elif c.skim == "numbers":
                decays = (mc["mode"] == j).sum(axis=1)
                mode["generated"] = float(f"{decays @ mc['w'] / (2 if c.slip == '`generated` in events' else 1):.6g}")
                if c.slip == "`generated` as a count of weighted decays":
                    mode["generated"] = int(decays.sum())
        if c.slip == "a variation that drops the weight":
            config["systematics"]["pileup"] = {"up": {"weight": "1 + 0.001 * p"}, "samples": "mc"}

    def _record(self):
        c, config, rng, real = self.choices, self.config, self.rng, self.detector
        if c.trigger:
            real = replace(real, trigger=0.92 * real.trigger)
            config["mc"]["scale_factor" if c.slip == "a trigger as `scale_factor`" else "preselection_scale_factor"] = (
                0.92
            )
        # These touch a class that no tag or veto uses, as a factor on the other tau would be another analysis.
        factor, off = 0.9 if c.identification else 1, rng.normal() * 0.015 * c.systematic
        if c.identification:
            config["mc"]["scale_factor"] = "seen == 2 and p < 5 ? 0.9 : 1"
        if c.systematic:
            scale_factor = config["mc"].get("scale_factor", 1)
            sides = {
                side: {"scale_factor": f"({scale_factor}) * (seen == 2 ? {f} : 1)"}
                for side, f in (("up", 1.015), ("down", 0.985))
            }
            config["systematics"]["identification"] = sides | {"samples": "mc"}
        # Efficiencies can only be lowered, so the data's are raised first by what the variation may need.
        real = replace(
            real,
            confusion=real.confusion * np.where(np.arange(c.modes) == 2, 1.1, 1),
            identification=lambda seen, p: np.where(seen == 2, (1 + off) / 1.1 * np.where(p < 5, factor, 1), 1),
        )
        data = [real.record(rng, rng.poisson(c.data_events), self.true)]
        if c.background != "none":
            data.append(real.fakes(rng, rng.poisson(0.06 * c.data_events)))
            self._describe_background(0.06 * c.data_events)
        self.samples["data"] = self._in_tree(joined(*data))
        config["normalisation"] = {
            "decays": {"decays": 2 * c.data_events},
            "luminosity": {
                "luminosity": self._measured(c.data_events / 0.9, 0.006),
                "cross_section": self._measured(0.9, 0.003),
            },
        }.get(c.normalisation, c.normalisation)

    def _describe_background(self, events):
        c, rng = self.choices, self.rng
        if c.background == "sample":
            scale = 80 if c.slip == "a background of a few events" else rng.choice([0.2, 1])
            self.samples["backgrounds.fakes"] = self._in_tree(
                self.detector.fakes(rng, max(rng.poisson(events / scale), 1))
            )
            self.config["backgrounds"] = {"fakes": {"scale": self._measured(scale, 0.08)}}
            return
        many = self.detector.fakes(rng, 60_000)
        passed = self._passes(many)
        columns = {"seen": many["seen"][passed], "p": many["p"][passed]}
        counts = {name: _count(text, columns) * events / 60_000 for name, text in self.config["selections"].items()}
        scale = self._measured(1, 0.08)
        self.config["backgrounds"] = {
            "fakes": {"counts": counts, "total": passed.sum() * events / 60_000, "scale": scale}
        }


def _count(selection, columns):
    """How many pass one of the selections above, by numpy alone."""

    def passes(comparison):
        parts = [columns.get(word, word) for word in comparison.split()]
        values = [float(part) if isinstance(part, str) else part for part in parts[::2]]
        return np.all(
            [_COMPARISONS[sign](a, b) for sign, a, b in zip(parts[1::2], values, values[1:], strict=False)], axis=0
        )

    return int(
        np.any(
            [np.all(list(map(passes, part.split(" and "))), axis=0) for part in selection.split(" or ")], axis=0
        ).sum()
    )


_COMPARISONS = {"==": np.equal, "<": np.less, "<=": np.less_equal, ">": np.greater}
