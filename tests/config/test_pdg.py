import pytest

from taubr.config.outside_ratios import look_up_outside_ratios
from taubr.config.schema import Config
from taubr.diagnostics.inputs.fixed_ratios import averaged_errors

from support import config, needs, refusal

pytestmark = needs(module="pdg")
ASYMMETRIC = {"pdg": "S035.279"}  # (1.5 +1.4 -1.0)e-3


def looked_up(**changes):
    return look_up_outside_ratios(Config.model_validate(config(**changes)))


def test_an_averaged_error_is_remarked_where_it_bears_on_the_result():
    outside = looked_up(modes__d__fixed=ASYMMETRIC)
    (warning,) = averaged_errors(outside)
    assert outside.fixed["d"] == pytest.approx((0.0015, 0.0012))
    assert warning.code == "asymmetric_pdg_error"
    assert all(words in warning.text for words in ("modes.d.fixed", "+0.0014 -0.001", "0.0012"))
    assert not list(averaged_errors(looked_up(modes__d__reference=ASYMMETRIC)))
    nearly_symmetric = {"pdg": "S035.125"}  # its sides differ by 1%
    assert not list(averaged_errors(looked_up(modes__d__fixed=nearly_symmetric)))


def test_the_installed_edition_may_be_named():
    plain = looked_up(modes__d__fixed={"pdg": "S035.1"})
    assert looked_up(modes__d__fixed={"pdg": f"S035.1/{plain.pdg_edition}"}) == plain


@pytest.mark.parametrize(
    ("identifier", "words"),
    [
        ("S035.1/2004", "Write 'S035.1'"),
        ("S035.1/", "Write 'S035.1'"),
        ("S035.1/x/y", "Write 'S035.1'"),
        ("S035R1", "Tau decays are S035.N"),
        ("S035", "not a branching fraction"),
        ("M092.13", "not a branching fraction"),
        ("B055.3", "no error"),
    ],
)
def test_odd_identifiers_are_refused(identifier, words):
    message = refusal(config(modes__d__fixed={"pdg": identifier}))
    assert "modes.d.fixed" in message
    assert words in message
