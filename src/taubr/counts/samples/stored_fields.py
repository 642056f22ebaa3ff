"""How each field of a recipe declares its place in the recipe's digest.

A field that affects the counts and is not in the digest lets stale counts pass for fresh ones. So no list of fields is
kept by hand. Each field says in its annotation how it is stored, or why it is not, and a class with a field that says
neither cannot be defined:

>>> @digested
... @dataclass
... class Cut:
...     expression: Annotated[str, StoredAs("cut")]
...     weight: Annotated[str | None, StoredAs("weight")]
...     label: Annotated[str, NotStored("It is only printed.")]
>>> stored_form(Cut("p  >  1", None, "fast"))
{'cut': 'p > 1'}

Counts files hold the digests, so stored names, positions and forms are part of the file format: never change one. The
field itself may be renamed or moved. A new field takes `StoredAs`, and a default that is unset (see `stored_form`), so
that existing counts files keep their digests.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, TypeVar, get_args, get_origin


@dataclass(frozen=True)
class StoredAs:
    """The field is in the digest, under a name.

    Attributes:
        name: The stored name.
        form: Gives what is stored of the value. By default, all of it is.
    """

    name: str
    form: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class StoredAt:
    """The field is in the digest, at a position in a list. Released files store some small classes so.

    Attributes:
        position: The place in the list, which stands for a stored name.
        form: Gives what is stored of the value. By default, all of it is.
    """

    position: int
    form: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class NotStored:
    """The field is left out of its class's stored form.

    Attributes:
        reason: Why it is, and what guards against stale counts in its place.
    """

    reason: str


Declaration = StoredAs | StoredAt | NotStored
Class = TypeVar("Class", bound=type)

# For each class that a digest may hold, the declaration of each field by the field's name.
DECLARATIONS: dict[type, Mapping[str, Declaration]] = {}

# Values that are left out of a dictionary. In Python, 0 equals False and so is left out too.
_UNSET: tuple[Any, ...] = (None, False, {}, ())


def digested(cls: Class) -> Class:
    """Register a dataclass whose fields carry their declarations in `Annotated`. This is a class decorator."""
    declarations = {}
    for field in fields(cls):
        annotations = get_args(field.type) if get_origin(field.type) is Annotated else ()
        for annotation in annotations:
            if isinstance(annotation, Declaration):
                declarations[field.name] = annotation
    declare_fields(cls, declarations)
    return cls


def declare_fields(cls: type, declarations: Mapping[str, Declaration]) -> None:
    """Register how each field of a dataclass is stored.

    Raises:
        TypeError: A field has no declaration, or two fields would be stored in one place.
    """
    places: list[str | int] = []
    for field in fields(cls):
        declaration = declarations.get(field.name)
        if declaration is None:
            raise TypeError(
                f"{cls.__name__}.{field.name} does not say whether counts depend on it. Declare it with StoredAs, or "
                "with NotStored and the reason."
            )
        if isinstance(declaration, StoredAs):
            places.append(declaration.name)
        elif isinstance(declaration, StoredAt):
            places.append(declaration.position)
    if len(set(places)) < len(places):
        raise TypeError(f"two fields of {cls.__name__} have the same stored name or position.")
    DECLARATIONS[cls] = declarations


def stored_form(value: Any) -> Any:
    """Return a value as the plain JSON data that go into a digest.

    Each run of white space in a text becomes one space, so that an expression may be wrapped anew. Unset values (None,
    False, and an empty dictionary or tuple) are left out of dictionaries, so that a later release can add a field and
    still accept the counts files of this one.
    """
    if type(value) in DECLARATIONS:
        return _stored_fields(value)
    if isinstance(value, dict):
        return {key: stored_form(item) for key, item in value.items() if item not in _UNSET}
    if isinstance(value, list | tuple):
        return [stored_form(item) for item in value]
    if isinstance(value, str):
        return " ".join(value.split())
    return value


def _stored_fields(instance: Any) -> Any:
    """Return the stored form of an instance of a registered class.

    It is a dictionary of the named fields. A class with positions gives a list, which ends with that dictionary only if
    a named field is set.
    """
    by_name = {}
    by_position = {}
    for field_name, declaration in DECLARATIONS[type(instance)].items():
        if isinstance(declaration, NotStored):
            continue
        value = getattr(instance, field_name)
        if declaration.form is not None:
            value = declaration.form(value)
        if isinstance(declaration, StoredAs):
            by_name[declaration.name] = value
        else:
            by_position[declaration.position] = value

    named = stored_form(by_name)
    if not by_position:
        return named
    listed = [stored_form(by_position[position]) for position in sorted(by_position)]
    if named:
        listed.append(named)
    return listed
