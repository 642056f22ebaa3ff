import numpy as np
import pytest

from taubr.stages import load_samples
from taubr.systematics.registry import KINDS

from support import config

ENTRIES = {
    "up": {"up": {"weight": "2 * w"}, "down": {"weight": "w / 2"}},
    "relative": {"relative": 0.1},
    "replicas": {"replicas": {"count": 4, "weight": "w * (1 + {} / 10)"}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_one_sigma_is_linear_in_the_changes(kind):
    """The fits pass it the changes of different quantities, and must still get the same error."""
    systematic = load_samples(config(systematics={"s": ENTRIES[kind.key]})).systematics["s"]
    assert type(systematic) is kind
    rng = np.random.default_rng(0)
    changes = {side: rng.normal(size=5) for side in systematic.variations}
    for response in rng.normal(size=(10, 3, 5)):
        of_responses = systematic.one_sigma({side: response @ change for side, change in changes.items()})
        np.testing.assert_allclose(of_responses, systematic.one_sigma(changes) @ response.T, atol=1e-12)
