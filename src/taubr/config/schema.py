"""The keys of a config. The sections' docstrings become the JSON Schema and the reference page."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo
from pydantic.json_schema import WithJsonSchema

from taubr import limits
from taubr.config.corrections import Correction
from taubr.config.document import TOO_MANY_ENTRIES
from taubr.config.fields import (
    FALSE_WORDS,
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
    Switch,
    Template,
    Text,
    names_in_section,
    require_name_in_section,
    to_keyword,
    to_switch,
)
from taubr.config.inspection import CrossCheck, Plot, Preselection
from taubr.config.samples import AnyGenerated, Background, Data, Mc
from taubr.config.selections import Selections, WrittenSelections
from taubr.config.values import AnyRatio, AnyValue, Defines, PositiveValue, one_or_more, short_for
from taubr.errors import suggest_name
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
    """A decay mode. A bare expression is short for `{truth: ...}`."""

    truth: Expression | None = None
    """True for MC candidates of this mode; `rest` takes all that no other mode takes. Optional with `files`."""
    files: Files | None = None
    """This mode's own MC, in place of `mc.files`."""
    tree: Name | None = None
    """The tree in its own files, in place of `mc.tree`."""
    generated: AnyGenerated | None = None
    """N_j, the mode's generated decays. By default, its candidates in the MC before the preselection."""
    fixed: AnyRatio | None = None
    """Take the ratio from outside and do not measure it."""
    reference: AnyRatio | None = None
    """A value to show beside the result. It plays no part in the measurement."""
    limit: Annotated[Number, Field(ge=0.5, le=0.999)] | None = None
    """For a rare mode: the confidence level of its [limits](limits.md), such as 0.9."""
    label: Name | None = None
    """The name in figures and LaTeX tables. Mathematics goes between dollar signs."""

    @property
    def takes_rest(self) -> bool:
        """Whether it takes all the MC candidates that no other mode takes."""
        return bool(to_keyword(self.truth) == "rest")


class Normalisation(Section):
    """Where N, the number of decays, comes from when the data do not give it."""

    decays: PositiveValue | None = None
    """N itself."""
    luminosity: PositiveValue | None = None
    """N is the product of this, `cross_section` and `decays_per_event`."""
    cross_section: PositiveValue | None = None
    """In the inverse units of `luminosity`."""
    decays_per_event: Positive = 2.0
    """How many of an event's taus N_j counts: 1 if a row holds one candidate and `generated` counts only that."""


class Pairs(Section):
    """How to find the other tau where a row holds one candidate. Where events hold both, write `pairs: true`."""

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
    """Branches or defines to shift, each with what stands in for it everywhere, as in `{pt: pt * 1.01}`."""
    files: Files | None = None
    """Another MC sample, in place of `mc.files`, or of the files of the one production or mode in `samples`."""
    background_factor: dict[BackgroundName, Positive] = {}
    """A factor on a background's scale."""
    normalisation_factor: Positive | None = None
    """A factor on N, where `normalisation` gives that as a number or by a luminosity."""


class Replicas(Section):
    """Many draws of one set of weights. The covariance of their results is one source of error."""

    count: Annotated[int, Field(ge=2, le=limits.REPLICAS)]
    """The number of replicas."""
    weight: Template | None = None
    """Takes the place of `weight`. `{}` stands for the replica's number, from 0."""
    scale_factor: Template | None = None
    """Takes the place of `scale_factor`, likewise."""
    preselection_scale_factor: Template | None = None
    """Takes the place of `preselection_scale_factor`, likewise."""


class Systematic(Section):
    """One source of error. It shifts a ratio by half of up minus down. A side that is missing mirrors the other."""

    up: Variation | None = None
    """The analysis at +1 sigma."""
    down: Variation | None = None
    """The analysis at -1 sigma. It may stand alone. Beside `relative`, which is an up side, it is the second side."""
    relative: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    """A factor on the selected counts of the MC, or of `samples`: 1 + this for up, and 1 - this with a `down`."""
    selections: Annotated[list[SelectionName], Field(min_length=1), one_or_more(str)] | None = None
    """The selections that `relative` acts on; by default all."""
    modes: Annotated[list[ModeName], Field(min_length=1), one_or_more(str)] | None = None
    """The modes whose efficiencies `relative` acts on; by default all."""
    samples: Annotated[list[Name], Field(min_length=1), one_or_more(str)] | None = None
    """Where it applies, if not to all simulation: `mc`, or names of backgrounds, productions and modes."""
    replicas: Replicas | None = None
    """In place of `up` and `down`: many random draws of a weight, whose spread gives the error."""
    profile: Switch = True
    """With `false`, the error is propagated after the fit, and the data never constrain it."""
    group: Name | None = None
    """Systematics and corrections with the same group share one line in the error budget's tables."""

    # The keys that only qualify others, each with those others. Without one of them, it is refused.
    dependent_keys: ClassVar[dict[str, tuple[str, ...]]] = {"modes": ("relative",), "selections": ("relative",)}


class Efficiency(Section):
    """The efficiency matrix as numbers, in place of MC. Rows are selections; columns are modes, in config order."""

    values: NumberArray | None = None
    """The efficiencies, as fractions."""
    errors: NumberArray | None = None
    """Their independent errors."""
    covariance: NumberArray | None = None
    """In place of `errors`: their covariance, as [i][j][k][l] or as a matrix over the elements taken row by row."""
    selected: NumberArray | None = None
    """In place of `values`: unweighted counts n_ij in exclusive selections."""
    generated: NumberArray | None = None
    """With `selected`: N_j, one for each mode."""


class Fractions(Section):
    """The fractions f as numbers, in place of data and backgrounds."""

    values: NumberArray
    """One for each selection."""
    errors: NumberArray | None = None
    """Their independent errors."""
    covariance: NumberArray | None = None
    """In place of `errors`: their covariance matrix."""


def _names_to_mapping(value: Any) -> Any:
    """Return a list of names as a mapping with no values, and anything else as it is.

    >>> _names_to_mapping(["e", 3])
    {'e': None, '3': None}
    """
    if isinstance(value, list | dict) and len(value) > limits.CONFIG_ITEMS:
        raise ValueError(TOO_MANY_ENTRIES)
    if not isinstance(value, list) or not all(isinstance(name, str | int | float) for name in value):
        return value

    names = [str(name) for name in value]
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name!r} is listed twice. Keep one.")
    return dict.fromkeys(names)


def _to_normalisation(value: Any, info: ValidationInfo) -> Any:
    """Return a Normalisation, or the keyword of a kind of normalisation that has no keys."""
    if isinstance(value, dict):
        return Normalisation.model_validate(value, context=info.context)
    if isinstance(value, str) and to_keyword(value) in KINDS_BY_KEYWORD:
        return to_keyword(value)
    keywords = ", ".join(KINDS_BY_KEYWORD)
    raise ValueError(f"must be {keywords}, {{decays: N}} or {{luminosity: L, cross_section: S}}, not {value!r:.60}.")


def _to_pairs(value: Any, info: ValidationInfo) -> Any:
    """Return a Pairs, or a boolean."""
    if isinstance(value, dict):
        return Pairs.model_validate(value, context=info.context)
    return to_switch(value, allowed_forms="true, false or {other: {NAME: NAME}}")


def _check_derived(expression: str, info: ValidationInfo) -> str:
    """Refuse a derived quantity with a name in it that is no mode, parameter or derived quantity."""
    mode_names = set(parse(expression).names())
    for section in ("derived", "parameters"):
        other_names = names_in_section(section, info)
        if other_names:
            mode_names.difference_update(other_names)
    for name in sorted(mode_names):
        require_name_in_section(name, "modes", info)
    return expression


def _check_blinding_phrase(phrase: Any) -> Any:
    """Refuse `blind: false`, which would blind the analysis with the phrase "false"."""
    if to_keyword(str(phrase)) in FALSE_WORDS:
        raise ValueError("takes a phrase, and this one would blind the analysis. To unblind, remove the key.")
    return phrase


def _check_warning_code(code: str) -> str:
    """Refuse a code that no warning has."""
    if code not in CODES:
        raise ValueError(f"{code!r} is no warning's code. {suggest_name(code, CODES)}")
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
    """Names for expressions. A sample needs only the branches of those that it uses, so data need no truth."""
    candidates: list[Defines] = []
    """For rows that hold several taus: one set of defines for each, as in `[{pt: pt1}, {pt: pt2}]`."""
    event_id: Annotated[list[Expression], one_or_more(str)] = []
    """Expressions such as `[run, event]`. Consecutive rows of a file in which they are equal are one event."""
    preselection: Preselection = None
    """A cut that is ANDed into every selection; N_j is counted before it. Write named steps to get a cutflow."""
    pairs: Annotated[bool | Pairs, BeforeValidator(_to_pairs)] = False
    """Let each efficiency depend on how the other tau decayed, as it does with a tag, a trigger or a veto."""
    modes: Annotated[
        _Modes, Field(min_length=1), BeforeValidator(_names_to_mapping, json_schema_input_type=_Modes | list[Text])
    ]
    """The decay modes, by name. With histograms or numbers as input, a list of names is enough."""
    selections: Annotated[
        Selections,
        Field(min_length=1),
        BeforeValidator(_names_to_mapping, json_schema_input_type=WrittenSelections | list[Text]),
    ]
    """The selections, by name or listed as for `modes`: at least one for each measured mode. They may overlap."""
    normalisation: Annotated[
        Literal["sample", "unitarity", "free"] | Normalisation, BeforeValidator(_to_normalisation)
    ] = "sample"
    """Where the number of decays comes from. `free` fits it against a fixed mode. Also spelt `normalization`."""
    luminosity: PositiveValue | None = None
    """The luminosity for backgrounds with a `cross_section`, if `normalisation` gives none."""
    fit: Annotated[Literal["least_squares", "likelihood"], BeforeValidator(to_keyword)] = "least_squares"
    """The [likelihood](likelihood.md) holds with few events, and profiles the systematics. A `limit` implies it."""
    correlations: Annotated[Literal["full", "none"], BeforeValidator(to_keyword)] = "full"
    """`none` gives independent binomial errors on the efficiencies and a diagonal cov(f)."""
    derived: dict[Name, Annotated[Expression, AfterValidator(_check_derived)]] = {}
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
    blind: Annotated[Name, BeforeValidator(_check_blinding_phrase)] | None = None
    """Any phrase. It [moves each ratio](looking.md#blinding) by a hidden amount. Remove the key to unblind."""
    accept: Annotated[list[Annotated[Name, AfterValidator(_check_warning_code)]], one_or_more(str)] = []
    """Codes of [warnings](warnings.md) that you have understood. They are listed as accepted, and pass `--strict`."""
    efficiency: Efficiency | None = None
    """Numbers in place of `mc`."""
    fractions: Fractions | None = None
    """Numbers in place of `data`."""
    periods: dict[Name, Annotated[Any, WithJsonSchema({"type": "object"})]] = {}
    """By name, the keys in which each [period](samples.md#periods) differs from the rest. All are solved together."""

    @property
    def measured_modes(self) -> list[str]:
        """The names of the modes that are not fixed."""
        return [name for name, mode in self.modes.items() if mode.fixed is None]

    @property
    def uses_likelihood(self) -> bool:
        """Whether `fit` or a mode's `limit` asks for the likelihood."""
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
        kind = KINDS_BY_KEYWORD[written]
        if self.fractions and kind.uses_preselected_count:  # the default kind, which fractions have no use for
            return AlreadyNormalised()
        return kind

    @property
    def given_luminosity(self) -> GivenNumber | None:
        """The luminosity for backgrounds with a cross section: the top-level one, or else the normalisation's."""
        if self.luminosity is not None:
            return self.luminosity
        return self.normalisation_kind.luminosity

    @property
    def extra_unknowns(self) -> int:
        """How many numbers the selections must determine beside the ratios: the free scales, and N if it is fitted."""
        count = sum(background.has_free_scale for background in self.backgrounds.values())
        if self.normalisation_kind.is_relative:
            count += 1
        return count

    @cached_property
    def defined_names(self) -> list[str]:
        """Each name that is defined anywhere: at the top level, in `candidates` or for one sample."""
        names = list(self.define)
        for side in self.candidates:
            names.extend(side)
        for sample in (self.mc, self.data, *self.mc.productions.values(), *self.backgrounds.values()):
            names.extend(sample.define)
        return list(dict.fromkeys(names))

    @cached_property
    def sample_names(self) -> dict[str, str]:
        """Each name that a systematic's `samples` may hold, with the full name of the sample that it means.

        The background `qq` is "qq" or, in full, "backgrounds.qq". Where samples share a short name, it means the
        background, or else the production.
        """
        names_by_section = {
            "modes": [name for name, mode in self.modes.items() if mode.files],
            "productions": list(self.mc.productions),
            "backgrounds": list(self.backgrounds),
        }
        by_short_name = {}
        by_full_name = {}
        for section, names in names_by_section.items():
            for name in names:
                full_name = f"{section}.{name}"
                by_short_name[name] = full_name
                by_full_name[full_name] = full_name
        return {**by_short_name, **by_full_name, "mc": "mc"}

    def named_samples(self, systematic: Systematic) -> set[str]:
        """Return the full names of the samples that a systematic names. It is empty if that applies to all."""
        if not systematic.samples:
            return set()
        return {self.sample_names.get(name, name) for name in systematic.samples}
