"""A warning: a code, a text and its numbers."""

from dataclasses import dataclass, replace

from taubr.warnings.blind_messages import without_numbers


@dataclass(frozen=True)
class CodedWarning:
    """A doubt about an analysis. Equal warnings compare equal, so that one is listed once."""

    code: str
    template: str

    @classmethod
    def from_text(cls, code: str, text: str) -> "CodedWarning":
        """Return a warning whose text is final, as that of a stored one is."""
        return cls(code, text)

    @property
    def text(self) -> str:
        """The message, with its numbers."""
        return self.template

    def located(self, where: str) -> "CodedWarning":
        """Return this warning with a place, such as "periods.run1", in front of its text."""
        return replace(self, template=f"{where}: {self.template}")

    def blinded(self) -> "CodedWarning":
        """Return this warning with # in place of each measured number."""

        return replace(self, template=without_numbers(self.template))
