"""Arrays of Double32_t and Float16_t with a range, which uproot 5.7 misreads: it takes the dimension for the range."""

import math
import re
from typing import Any

from taubr.errors import TaubrError

_ANGLES = {
    "pi": math.pi,
    "2pi": math.tau,
    "2*pi": math.tau,
    "twopi": math.tau,
    "pi/2": math.pi / 2,
    "pi/4": math.pi / 4,
}
_FLOAT16_CODE, _DOUBLE32_CODE = 19, 9  # of a streamer's type; arrays and pointers add multiples of 20


def _bound(text: str) -> float:
    text = text.replace(" ", "").lower()
    angle = _ANGLES.get(text.lstrip("+-"))
    return float(text) if angle is None else -angle if text.startswith("-") else angle


def corrected_interpretation(branch: Any) -> Any:
    """None where uproot's own is right."""
    import uproot

    leaves = branch.member("fLeaves")
    if len(leaves) != 1:
        return None
    leaf = leaves[0]
    if leaf.classname == "TLeafElement":
        code, title = leaf.member("fType") % 20, getattr(branch.streamer, "title", "")
    else:
        code, title = {"TLeafF16": _FLOAT16_CODE, "TLeafD32": _DOUBLE32_CODE}.get(leaf.classname), leaf.member("fTitle")
    found = re.search(r"\].*?\[([^\[\]]*,[^\[\]]*)\]", title or "")
    if code not in (_FLOAT16_CODE, _DOUBLE32_CODE) or not found:
        return None
    try:
        low, high, bits = (*map(_bound, found[1].split(",")), 32)[:3]
        given = branch.interpretation
        is_jagged = isinstance(given, uproot.AsJagged)
        content = given.content if is_jagged else given
        shape = content.to_dims if hasattr(content, "to_dims") else content.to_dtype.shape
    except (ValueError, AttributeError):
        raise TaubrError(f"{branch.name!r} is packed as {title!r}, which cannot be read. Store it as floats.") from None
    kind = uproot.AsFloat16 if code == _FLOAT16_CODE else uproot.AsDouble32
    packed = kind(low, high, int(bits) if 2 <= bits <= 32 else 32, shape)
    return uproot.AsJagged(packed, given.header_bytes) if is_jagged else packed
