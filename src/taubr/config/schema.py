"""The keys of a config. The sections' docstrings become the JSON Schema and the reference page."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo
from pydantic.json_schema import WithJsonSchema

from taubr import limits
from taubr.config.corrections import Correction
from taubr.config.document import TOO_MANY
from taubr.config.fields import (
    BackgroundName,
    Expression,
    Files,
    ModeName,
    Name,
    Number,
    NumberArray,
    Positive,
    Section,
    SelectionName,
    Template,
    Text,
    keyword,
    require_known,
    to_switch,
)
from taubr.config.inspection import CrossCheck, Plot, Preselection
from taubr.config.samples import AnyGenerated, Background, Data, Mc
from taubr.config.selections import AsWritten, Selections
from taubr.config.values import AnyRatio, AnyValue, Defines, PositiveValue, one_or_more, short_for
from taubr.errors import nearest
from taubr.expressions.syntax import parse
from taubr.normalisation import (
    KINDS_BY_KEYWORD,
    AlreadyNormalised,
    GivenDecays,
    GivenLuminosity,
    GivenNumber,
    NormalisationKind,
)
from taubr.warnings.codes import CODES


class Mode(Section):
    """A decay mode. A bare expression is its `truth`."""

    truth: Expression | None = None
    """True for MC candidates of this mode; `rest` takes all that no other mode takes. Optional with `files`."""
    files: Files | None = None
    """This mode's own MC, in place of `mc.files`."""
    tree: Name | None = None
    """The tree in its own files, in place of `mc.tree`."""
    generated: AnyGenerated | None = None
    """N_j. By default, the candidates of this mode before the preselection."""
    fixed: AnyRatio | None = None
    """Take the ratio from outside and do not measure it."""
    reference: AnyRatio | None = None
    """A value to show beside the result. It plays no part in the measurement."""
    limit: Annotated[Number, Field(ge=0.5, le=0.999)] | None = None
    """For a rare mode: the confidence level of its [limits](likelihood.md#limits), such as 0.9."""
    label: Name | None = None
    """The name in figures and LaTeX tables. Mathematics goes between dollar signs."""

    @property
    def takes_rest(self) -> bool:
        return bool(keyword(self.truth) == "rest")


class Normalisation(Section):
    """Where N, the number of decays, comes from when the data do not give it."""

    decays: PositiveValue | None = None
    """N itself."""
    luminosity: PositiveValue | None = None
    """N is the product of this, `cross_section` and `decays_per_event`."""
    cross_section: PositiveValue | None = None
    """In the inverse units of `luminosity`."""
    decays_per_event: Positive = 2.0
    """Taus an event that N_j counts. It is 1 if a row holds one candidate and `generated` counts that side alone."""


class Pairs(Section):
    """How to find the other tau where a row holds one candidate. `pairs: true` serves where events hold two."""

    other: Annotated[Defines, Field(min_length=1)]
    """Names of the candidate, each with its counterpart for the other tau, as in `{sigMode: tagMode}`."""


class Variation(Section):
    """One side of a systematic. It changes MC and simulated backgrounds, never data."""

    weight: Expression | None = None
    """Takes the place of `weight`."""
    scale_factor: Expression | None = None
    """Takes the place of `scale_factor`."""
    preselection_scale_factor: Expression | None = None
    """Takes the place of `preselection_scale_factor`."""
    replace: Defines = {}
    """Branches or defines to shift, each with the expression that stands in for it everywhere."""
    files: Files | None = None
    """Another MC sample, in place of `mc.files`, or of the files of the one production or mode in `samples`."""
    background_factor: dict[BackgroundName, Positive] = {}
    """A factor on a background's scale."""
    normalisation_factor: Positive | None = None
    """A factor on a given number of decays."""


class Replicas(Section):
    """Many draws of one set of weights. The covariance of their results is one source of error."""

    count: Annotated[int, Field(ge=2, le=limits.REPLICAS)]
    """How many there are."""
    weight: Template | None = None
    """Takes the place of `weight`. `{}` stands for the replica's number, from 0."""
    scale_factor: Template | None = None
    """Takes the place of `scale_factor`, likewise."""
    preselection_scale_factor: Template | None = None
    """Takes the place of `preselection_scale_factor`, likewise."""


class Systematic(Section):
    """One correlated parameter. Its shift is up minus nominal, or half of up minus down."""

    up: Variation | None = None
    """The analysis at +1 sigma."""
    down: Variation | None = None
    """The analysis at -1 sigma."""
    relative: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    """Efficiencies are multiplied by 1 + this for up, and by 1 - this if there is a `down`."""
    selections: Annotated[list[SelectionName], Field(min_length=1), one_or_more(str)] | None = None
    """The rows that `relative` acts on; by default all."""
    modes: Annotated[list[ModeName], Field(min_length=1), one_or_more(str)] | None = None
    """The columns that `relative` acts on; by default all."""
    samples: Annotated[list[Name], Field(min_length=1), one_or_more(str)] | None = None
    """Where it applies, if not to all simulation: `mc`, or names of backgrounds, productions and modes."""
    replicas: Replicas | None = None
    """In place of `up` and `down`."""
    group: Name | None = None
    """Sources with the same group are joined in the error budget's tables."""


class Efficiency(Section):
    """The efficiency matrix as numbers, in place of MC. Rows are selections; columns are modes, in config order."""

    values: NumberArray | None = None
    """The efficiencies, as fractions."""
    errors: NumberArray | None = None
    """Their independent errors."""
    covariance: NumberArray | None = None
    """Or their covariance: as [i][j][k][l], or as a matrix over the elements taken row by row."""
    selected: NumberArray | None = None
    """In place of `values`: unweighted counts n_ij in exclusive selections."""
    generated: NumberArray | None = None
    """With `selected`: N_j."""


class Fractions(Section):
    """The fractions f as numbers, in place of data and backgrounds."""

    values: NumberArray
    """One for each selection."""
    errors: NumberArray | None = None
    """Their independent errors."""
    covariance: NumberArray | None = None
    """Or their covariance."""


def _named(value: Any) -> Any:
    """Reads a list of names as a mapping with no values."""
    if isinstance(value, list | dict) and len(value) > limits.CONFIG_ITEMS:
        raise ValueError(TOO_MANY)
    if not isinstance(value, list) or not all(isinstance(name, str | int | float) for name in value):
        return value
    repeated = [name for name, count in Counter(map(str, value)).items() if count > 1]
    if repeated:
        raise ValueError(f"{repeated[0]!r} is listed twice. Keep one.")
    return dict.fromkeys(map(str, value))


def _of_modes(text: str, info: ValidationInfo) -> str:
    for name in sorted(
        parse(text).names()
        - set((info.context or {}).get("derived") or ())
        - set((info.context or {}).get("parameters") or ())
    ):
        require_known(name, "modes", info)
    return text


def _normalisation(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return Normalisation.model_validate(value, context=info.context)
    if not isinstance(value, str) or keyword(value) not in KINDS_BY_KEYWORD:
        raise ValueError(
            f"must be sample, unitarity, free, {{decays: N}} or {{luminosity: L, cross_section: S}}, not {value!r:.60}."
        )
    return keyword(value)


def _pairs(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return Pairs.model_validate(value, context=info.context)
    return to_switch(value, "true, false or {other: {NAME: NAME}}")


def _phrase(value: Any) -> Any:
    if str(value).strip().lower() in ("false", "no", "off"):
        raise ValueError("takes a phrase, and this one would blind the analysis. To unblind, remove the key.")
    return value


def _warning_code(code: str) -> str:
    if code not in CODES:
        raise ValueError(f"{code!r} is no warning's code. {nearest(code, CODES)}")
    return code


_Modes = dict[Name, Annotated[Mode, short_for("truth", Mode, Expression | None)]]


class Config(Section):
    """An analysis."""

    title: Text = ""
    """Free text for the report and the tables."""
    mc: Mc = Field(default_factory=Mc.model_construct)
    """The simulated signal."""
    data: Data = Field(default_factory=Data.model_construct)
    """The recorded events."""
    backgrounds: dict[Name, Background] = {}
    """What to subtract from the data, by name."""
    define: Defines = {}
    """Names for expressions. One that a sample never uses need not make sense in it."""
    candidates: list[Defines] = []
    """For rows that hold several taus: one set of defines a side."""
    event_id: Annotated[list[Expression], one_or_more(str)] = []
    """Consecutive rows of a file with equal values are one event."""
    preselection: Preselection = None
    """ANDed into every selection. N_j is counted before it. Named steps, ANDed in order, give a cutflow."""
    pairs: Annotated[bool | Pairs, BeforeValidator(_pairs)] = False
    """Let each efficiency depend on how the other tau decayed, as a tag, a trigger or a veto makes it."""
    modes: Annotated[_Modes, Field(min_length=1), BeforeValidator(_named, json_schema_input_type=_Modes | list[Text])]
    """The decay modes, by name. A list of names serves for histograms and numbers."""
    selections: Annotated[
        Selections, Field(min_length=1), BeforeValidator(_named, json_schema_input_type=AsWritten | list[Text])
    ]
    """The selections, by name: at least one for each measured mode. They may overlap. A list serves as for `modes`."""
    normalisation: Annotated[
        Literal["sample", "unitarity", "free"] | Normalisation, BeforeValidator(_normalisation)
    ] = "sample"
    """Where the number of decays comes from. `free` fits it against a fixed mode. Also spelt `normalization`."""
    luminosity: PositiveValue | None = None
    """For backgrounds with a `cross_section`, where `normalisation` gives none."""
    fit: Annotated[Literal["least_squares", "likelihood"], BeforeValidator(keyword)] = "least_squares"
    """The [likelihood](likelihood.md) holds with few events, and profiles the systematics. A `limit` implies it."""
    correlations: Annotated[Literal["full", "none"], BeforeValidator(keyword)] = "full"
    """`none` gives independent binomial errors on the efficiencies and a diagonal cov(f)."""
    derived: dict[Name, Annotated[Expression, AfterValidator(_of_modes)]] = {}
    """Functions of the ratios, written with the names of modes, `parameters` and other derived quantities."""
    parameters: dict[Name, AnyValue] = {}
    """Outside numbers for `derived`, by name. They are independent of one another."""
    corrections: dict[Name, Correction] = {}
    """Tables of factors, by name."""
    systematics: dict[Name, Systematic] = {}
    """The systematic uncertainties, by name."""
    plots: dict[Name, Annotated[Plot, short_for("of", Plot, Expression)]] = {}
    """[Figures](looking.md#plots) of data against the MC, by name."""
    cross_checks: dict[Name, CrossCheck] = {}
    """[Changed analyses](looking.md#cross-checks) that should give the same result, by name."""
    blind: Annotated[Name, BeforeValidator(_phrase)] | None = None
    """Any phrase. It [moves each ratio](looking.md#blinding) by a hidden amount. Remove the key to unblind."""
    accept: Annotated[list[Annotated[Name, AfterValidator(_warning_code)]], one_or_more(str)] = []
    """Codes of warnings that you have understood. They are listed as accepted, and pass `--strict`."""
    efficiency: Efficiency | None = None
    """Numbers in place of `mc`."""
    fractions: Fractions | None = None
    """Numbers in place of `data`."""
    periods: dict[Name, Annotated[Any, WithJsonSchema({"type": "object"})]] = {}
    """By name, what each [period](samples.md#periods) sets otherwise. All are solved together."""

    @property
    def measured_modes(self) -> list[str]:
        return [name for name, mode in self.modes.items() if mode.fixed is None]

    @property
    def uses_likelihood(self) -> bool:
        return self.fit == "likelihood" or any(mode.limit for mode in self.modes.values())

    @property
    def counts_events(self) -> bool:
        """Whether the MC comes from ntuples, and not from histograms or numbers."""
        return any(mode.truth or mode.files for mode in self.modes.values())

    @property
    def normalisation_kind(self) -> NormalisationKind:
        """The kind of normalisation that `normalisation` asks for."""
        written = self.normalisation
        if isinstance(written, Normalisation):
            if written.decays:
                return GivenDecays(written.decays)
            return GivenLuminosity(written.luminosity, written.cross_section, written.decays_per_event)
        if self.fractions and written == "sample":  # the default, which fractions have no use for
            return AlreadyNormalised()
        return KINDS_BY_KEYWORD[written]

    @property
    def given_luminosity(self) -> GivenNumber | None:
        return self.luminosity or self.normalisation_kind.luminosity

    @property
    def unknowns(self) -> int:
        """What the selections must determine beside the ratios."""
        return sum(part.scale == "free" for part in self.backgrounds.values()) + self.normalisation_kind.is_relative

    @cached_property
    def defined_names(self) -> list[str]:
        samples = (self.mc, self.data, *self.mc.productions.values(), *self.backgrounds.values())
        every = (self.define, *self.candidates, *(sample.define for sample in samples))
        return list(dict.fromkeys(name for names in every for name in names))

    @cached_property
    def sample_names(self) -> dict[str, str]:
        """What a systematic's `samples` may hold, each with its full name. Of equal names, a background's wins."""
        own_files = [name for name, mode in self.modes.items() if mode.files]
        sections = {"modes": own_files, "productions": self.mc.productions, "backgrounds": self.backgrounds}
        short = {name: f"{section}.{name}" for section, names in sections.items() for name in names}
        full = [f"{section}.{name}" for section, names in sections.items() for name in names]
        return short | dict(zip(full, full, strict=True)) | {"mc": "mc"}

    def samples_of(self, systematic: Systematic) -> set[str]:
        return {self.sample_names.get(name, name) for name in systematic.samples or ()}
