"""A warning may take the place of another, but not once it is accepted."""

import pytest

from advice.sound import (
    DECAYS,
    EXPECTED,
    FAKES_IN_DATA,
    MC,
    MODES,
    PERIODS,
    SKIM,
    SKIMMED,
    SUBTRACTED,
    fakes,
    generated,
    joined,
    varied,
    with_generated,
)
from support import part

# The late period has the wrong N. Besides, both have a background that is not subtracted.
TWO_FAULTS = PERIODS.reading(
    early=joined(PERIODS.inputs["early"], FAKES_IN_DATA), late=joined(PERIODS.inputs["late"], FAKES_IN_DATA)
).but(periods__late__normalisation={"decays": DECAYS}, selections__control="x > 2.5")
# The scale factor belongs to the preselection, which raises the ratios' sum to 1.25.
UNCOUNTED = SUBTRACTED.reading(mc=joined(MC, fakes(11, 500))).but(
    normalisation="sample", mc__unmatched="ignore", mc__scale_factor="0.8"
)
HEAVY = SKIMMED.but(mc__weight="1.25 * w", modes=with_generated(dict.fromkeys(MODES, 2000)), mc__scale_factor="0.8")
OWN_WEIGHT = varied(
    SUBTRACTED.but(backgrounds__fakes__scale=None, backgrounds__fakes__weight="0.25"), up={"weight": "w"}
)
SEPARATE = EXPECTED.reading(mc=SKIM, a=part(MC, MC["mode"] == 0)).but(
    modes={"a": {"files": "a.root"}, "b": {"truth": MODES["b"], "generated": generated(MC)["b"]}},
    mc__unmatched="ignore",
)


@pytest.mark.parametrize(
    ("first", "second", "analysis"),
    [
        ("periods_disagree", "poor_fit", TWO_FAULTS),
        ("other_decays_uncounted", "sum_above_one", UNCOUNTED),
        ("generated_too_small", "generated_unweighted", HEAVY),
        ("background_weight_replaced", "background_rescaled", OWN_WEIGHT),
        ("expected_from_separate_mc", "expected_without_other_decays", SEPARATE),
    ],
)
def test_an_accepted_warning_hides_no_other(first, second, analysis):
    before = analysis.result.warning_codes
    assert first in before
    assert second not in before
    after = analysis.but(accept=first).result
    assert {first, second} <= set(after.warning_codes)
    assert after.accepted_codes == (first,)
