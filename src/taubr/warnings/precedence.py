"""When one warning takes the place of another."""

from collections.abc import Collection, Iterable, Iterator

from taubr.warnings.warning import CodedWarning


def in_place_of(
    cause: Iterable[CodedWarning], consequence: Iterable[CodedWarning], *, accept: Collection[str]
) -> Iterator[CodedWarning]:
    """Yield the warnings of one check, and those of a second unless the first has given one that is not accepted.

    One fault should get one message. But the second check may have found another fault, and an accepted warning stays
    for good, so it must not hide that one.

    Args:
        cause: The warnings of the check that says more of the cause.
        consequence: Those of a check that the same fault may set off.
        accept: The codes that the config accepts.
    """
    warnings_of_cause = list(cause)
    yield from warnings_of_cause
    if all(warning.code in accept for warning in warnings_of_cause):
        yield from consequence
