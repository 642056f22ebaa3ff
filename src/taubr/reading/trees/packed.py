"""Double32_t and Float16_t with a range, interpreted as ROOT's TStreamerElement does.

ROOT packs such a float by a note in its title, `[low,high]` or `[low,high,bits]`. With a range it is stored as an
integer. With `[0,0,bits]` it is stored as a float with a shortened mantissa. uproot 5.7 takes an array's dimension for
the range, and misreads `[0,0,bits]` for more than 14 bits, so both readers hand it the interpretation made here.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from taubr.errors import TaubrError

# The constants below are ROOT's. These words for multiples of pi are tried in this order.
_MULTIPLES_OF_PI = {"2pi": 2, "2*pi": 2, "twopi": 2, "pi/2": 0.5, "pi/4": 0.25, "pi": 1}
_FLOAT16_CODE = 19  # of a streamer's type
_DOUBLE32_CODE = 9
_CODE_STEP = 20  # arrays and pointers add multiples of this to the code
_LEAF_CODES = {"TLeafF16": _FLOAT16_CODE, "TLeafD32": _DOUBLE32_CODE}
_MIN_BITS = 2
_MAX_BITS = 32  # also taken if the title gives none, or a number out of range
_MAX_MANTISSA_BITS = 14
_FLOAT16_DEFAULT_BITS = 12


class _Packing(NamedTuple):
    """How a float is packed. Without a range, `bits` is the length of the mantissa, and 0 means a plain float."""

    low: float
    high: float
    bits: int

    @property
    def has_range(self) -> bool:
        return self.low < self.high


def _parse_bound(text: str) -> float:
    """Return one number of a title's note. Like ROOT, take what cannot be parsed for 0."""
    text = text.replace(" ", "").lower()
    for word, multiple in _MULTIPLES_OF_PI.items():
        if word in text:
            sign = -1 if "-" in text else 1
            return math.pi * (sign * multiple)
    number = re.match(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text)
    return float(number[0]) if number else 0.0


def _parse_packing(title: str | None) -> _Packing | None:
    """Return the packing that a title gives, or None if it gives none.

    >>> _parse_packing("x[n]/d[0,100,20]")
    _Packing(low=0.0, high=100.0, bits=20)
    """
    note = re.search(r"\[([^\[\]]*,[^\[\]]*)\]", title or "")  # an array's bounds have no comma
    if note is None:
        return None
    low, high, *rest = [_parse_bound(text) for text in note[1].split(",")]
    has_valid_bits = bool(rest) and _MIN_BITS <= rest[0] <= _MAX_BITS
    bits = int(rest[0]) if has_valid_bits else _MAX_BITS
    return _Packing(low, high, bits)


def _packing_as_stored(packing: _Packing, type_code: int) -> _Packing:
    """Return the packing that ROOT applies, which without a range need not be the one in the title."""
    if packing.has_range:
        return packing
    if packing.bits <= _MAX_MANTISSA_BITS:
        mantissa_bits = packing.bits
    elif int(packing.low):  # ROOT keeps the mantissa's length in the place of the lower bound
        mantissa_bits = int(packing.low)
    elif type_code == _FLOAT16_CODE:
        mantissa_bits = _FLOAT16_DEFAULT_BITS
    else:
        mantissa_bits = 0
    return _Packing(low=0, high=0, bits=mantissa_bits)


def corrected_interpretation(branch: Any) -> Any:
    """Return the interpretation to read one of uproot's branches with: uproot's own, unless its floats are packed.

    Raises:
        TaubrError: The floats are packed, and uproot cannot tell the shape of an entry.
    """
    leaves = branch.member("fLeaves")
    if len(leaves) != 1:
        return branch.interpretation

    leaf = leaves[0]
    is_object_member = leaf.classname == "TLeafElement"
    type_code = leaf.member("fType") % _CODE_STEP if is_object_member else _LEAF_CODES.get(leaf.classname)
    if type_code not in (_FLOAT16_CODE, _DOUBLE32_CODE):
        return branch.interpretation

    title = getattr(branch.streamer, "title", "") if is_object_member else leaf.member("fTitle")
    packing = _parse_packing(title)
    if packing is None:
        return branch.interpretation
    return _packed_interpretation(branch, title, type_code, _packing_as_stored(packing, type_code))


def _packed_interpretation(branch: Any, title: str, type_code: int, packing: _Packing) -> Any:
    """Return an interpretation with the shape of uproot's own, and with this packing."""
    import uproot

    try:
        uncorrected = branch.interpretation
        is_jagged = isinstance(uncorrected, uproot.AsJagged)
        items = uncorrected.content if is_jagged else uncorrected
        shape = items.to_dims if hasattr(items, "to_dims") else items.to_dtype.shape
    except (ValueError, AttributeError):
        raise TaubrError(f"{branch.name!r} is packed as {title!r}, which cannot be read. Store it as floats.") from None

    if not packing.bits:
        corrected = uproot.AsDtype((">f4", shape))
    elif type_code == _FLOAT16_CODE:
        corrected = uproot.AsFloat16(packing.low, packing.high, packing.bits, shape)
    else:
        corrected = uproot.AsDouble32(packing.low, packing.high, packing.bits, shape)

    if is_jagged:
        return uproot.AsJagged(corrected, uncorrected.header_bytes)
    return corrected


def refuse_packed_members(name: str, branch: Any, members: tuple[str, ...]) -> None:
    """Raise a TaubrError if a packed float would spoil a member of an object that was stored whole.

    Within a whole object, uproot ignores a member's packing, so that member comes out wrong. The other members are
    right if the packed one takes the four bytes that uproot expects, which holds for a Double32_t with a range.
    """
    for element in _streamer_elements(branch):
        if not re.search("Double32_t|Float16_t", element.typename):
            continue
        packing = _parse_packing(element.title)
        if packing is None:
            continue
        has_expected_size = packing.has_range and "Float16_t" not in element.typename
        if element.name in members or not has_expected_size:
            raise TaubrError(
                f"{name!r} is in an object that was stored whole, and whose {element.name!r} is a packed "
                "float. That cannot be read: write the branch with split level 99."
            )


def _streamer_elements(branch: Any) -> Iterator[Any]:
    """Yield the description of each member of a branch's class, of its base classes and of its members' classes."""
    streamers = branch.file.streamers
    type_names = [branch.typename]
    for type_name in type_names:  # the list grows as further types are met
        for element in _direct_elements(type_name, streamers):
            element_type = element.name if element.typename == "BASE" else element.typename
            if element_type not in type_names:
                type_names.append(element_type)
            yield element


def _direct_elements(type_name: str, streamers: Any) -> Iterator[Any]:
    """Yield the members of every version of each class in a type's name, such as Track in `vector<Track>`."""
    class_names = [type_name, *re.findall(r"[\w:]+", type_name)]
    for class_name in class_names:
        for streamer in streamers.get(class_name, {}).values():
            yield from streamer.elements
