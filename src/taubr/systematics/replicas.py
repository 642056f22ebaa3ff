"""A systematic that is given by many random draws of a set of weights."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from taubr.config.document import KeyPath
from taubr.config.schema import Variation
from taubr.config.violations import WEIGHTS, Violations, exactly_one
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind


class WeightReplicas(SystematicKind):
    """`replicas`, whose error is the sample covariance of the results under each draw."""

    key = "replicas"
    is_one_parameter = False
    has_mc_errors = False

    @cached_property
    def variations(self) -> Mapping[str, Variation]:
        replicas = self.section.replicas
        assert replicas is not None
        templates = replicas.model_dump(exclude={"count"}, exclude_none=True)
        variations = {}
        for number in map(str, range(replicas.count)):
            expressions = {key: template.replace("{}", number) for key, template in templates.items()}
            variations[number] = Variation.model_construct(**expressions)
        return variations

    @property
    def written_variations(self) -> Mapping[str, Variation]:
        return {"replicas": self.variations["0"]}

    def one_sigma(self, changes: Mapping[str, Floats]) -> Floats:
        """Return (change - mean change) / sqrt(n - 1) for each of the n replicas."""
        replicas = np.array(list(changes.values()))  # (n, size)
        deviations = replicas - replicas.mean(axis=0)
        return np.asarray(deviations / np.sqrt(len(replicas) - 1))

    def violations(self, path: KeyPath) -> Violations:
        """Refuse replicas of no weight or of several."""
        assert self.section.replicas is not None

        yield from exactly_one(self.section.replicas, (*path, "replicas"), *WEIGHTS)
