"""Double32_t and Float16_t with a range, as ROOT's TStreamerElement reads it.

uproot 5.7 takes an array's dimension for the range, and misreads [0,0,N] for N above 14.
"""

import math
import re
from typing import Any

from taubr.errors import TaubrError

_ANGLES = {"2pi": 2, "2*pi": 2, "twopi": 2, "pi/2": 0.5, "pi/4": 0.25, "pi": 1}
_FLOAT16_CODE, _DOUBLE32_CODE = 19, 9  # of a streamer's type; arrays and pointers add multiples of 20
_LEAF_CODES = {"TLeafF16": _FLOAT16_CODE, "TLeafD32": _DOUBLE32_CODE}
_FLOAT16_BITS = 12


def _bound(text: str) -> float:
    text = text.replace(" ", "").lower()
    if turns := next((turns for word, turns in _ANGLES.items() if word in text), None):
        return math.pi * (-turns if "-" in text else turns)
    number = re.match(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text)
    return float(number[0]) if number else 0.0


def _packing(title: str | None) -> tuple[float, ...]:
    """The low and the high end of the range, and the number of bits; or nothing."""
    found = re.search(r"\[([^\[\]]*,[^\[\]]*)\]", title or "")
    return (*map(_bound, found[1].split(",")), 32)[:3] if found else ()


def refuse_packed_members(name: str, branch: Any, members: tuple[str, ...]) -> None:
    """Within a whole object, uproot ignores a member's range. If that takes four bytes, the other members are right."""
    streamers, classes = branch.file.streamers, [branch.typename]
    for text in classes:
        for kind in (kind for kind in (text, *re.findall(r"[\w:]+", text)) if kind in streamers):
            for element in (element for version in streamers[kind].values() for element in version.elements):
                inner = element.name if element.typename == "BASE" else element.typename
                classes += [] if inner in classes else [inner]
                packing = _packing(element.title) if re.search("Double32_t|Float16_t", element.typename) else ()
                if packing and (element.name in members or packing[0] >= packing[1] or "Float16_t" in element.typename):
                    raise TaubrError(
                        f"{name!r} is in an object that was stored whole, and whose {element.name!r} is a packed "
                        "float. That cannot be read: write the branch with split level 99."
                    )


def corrected_interpretation(branch: Any) -> Any:
    """None where uproot's own is right."""
    import uproot

    leaves = branch.member("fLeaves")
    if len(leaves) != 1:
        return None
    leaf = leaves[0]
    is_member = leaf.classname == "TLeafElement"
    code = leaf.member("fType") % 20 if is_member else _LEAF_CODES.get(leaf.classname)
    if code not in (_FLOAT16_CODE, _DOUBLE32_CODE):
        return None
    title = getattr(branch.streamer, "title", "") if is_member else leaf.member("fTitle")
    if not (packing := _packing(title)):
        return None
    low, high, bits = packing
    bits = int(bits) if 2 <= bits <= 32 else 32
    try:
        given = branch.interpretation
        is_jagged = isinstance(given, uproot.AsJagged)
        content = given.content if is_jagged else given
        shape = content.to_dims if hasattr(content, "to_dims") else content.to_dtype.shape
    except (ValueError, AttributeError):
        raise TaubrError(f"{branch.name!r} is packed as {title!r}, which cannot be read. Store it as floats.") from None
    if low >= high:  # without a range, the mantissa is cut to fewer than 15 bits, or else the type's default holds
        low, high, bits = 0, 0, bits if bits < 15 else int(low) or _FLOAT16_BITS * (code == _FLOAT16_CODE)
    kind = uproot.AsFloat16 if code == _FLOAT16_CODE else uproot.AsDouble32
    packed = kind(low, high, bits, shape) if bits else uproot.AsDtype((">f4", shape))
    return uproot.AsJagged(packed, given.header_bytes) if is_jagged else packed
