"""The keys of a config. The docstrings here become the JSON Schema and the reference page."""

from collections import Counter
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from taubr import limits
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
    Switch,
    Text,
    as_list,
    is_number,
    keyword,
    require_known,
    to_number,
    to_switch,
)
from taubr.expressions.syntax import parse


def _short_for(key: str, section: type[Section], short: Any) -> BeforeValidator:
    """Reads a bare value as {key: value}."""

    def expand(value: Any) -> Any:
        return value if isinstance(value, dict) else {key: value}

    return BeforeValidator(expand, json_schema_input_type=short | section)


def _one_or_more(item: Any) -> BeforeValidator:
    return BeforeValidator(as_list, json_schema_input_type=item | list[item])


class Value(Section):
    """A number with its error. A bare number has none."""

    value: Number
    """The central value."""
    error: Annotated[Number, Field(ge=0)] = 0.0
    """One standard deviation, in the same units."""


class Ratio(Section):
    """A branching ratio from outside: a bare number, a value with its error, or a PDG identifier."""

    value: Annotated[Number, Field(ge=0, le=1)] | None = None
    """A fraction, not a percentage."""
    error: Annotated[Number, Field(ge=0)] = 0.0
    """One standard deviation."""
    pdg: Name | None = None
    """An identifier such as S035.7, looked up with the extra `pdg`. The edition is recorded."""


def _positive(given: Value) -> Value:
    if given.value <= 0:
        raise ValueError(f"must be greater than 0, not {given.value:g}.")
    return given


AnyValue = Annotated[Value, _short_for("value", Value, float)]
PositiveValue = Annotated[AnyValue, AfterValidator(_positive)]
AnyRatio = Annotated[Ratio, _short_for("value", Ratio, float)]
Defines = dict[Name, Expression]


class Sample(Section):
    files: Files | None = None
    """A path, glob or URL (http, https, root), or a list of them. Paths are relative to the config file."""
    tree: Name | None = None
    """The TTree or RNTuple, with its folder. Optional when a file has just one."""
    cut: Expression | None = None
    """What fails it does not exist, for N_j too. A `generated` number or histogram must already leave it out."""
    weight: Expression | None = None
    """The weight of an event or candidate, which may be negative. In MC it enters n_ij and N_j."""
    tree_weight: Switch | None = None
    """Whether to multiply the weights by the one that `TTree::SetWeight` stored. Needed if that is not 1."""
    define: Defines = {}
    """Names for this sample alone. They win over the top-level `define` and `candidates`."""


class Simulation(Sample):
    scale_factor: Expression | None = None
    """A correction to the efficiency. It enters the selected counts alone."""
    preselection_scale_factor: Expression | None = None
    """A correction to the preselection, as for a trigger. It enters the preselected and the selected counts."""


class McHistograms(Section):
    """MC counts that are already histogrammed. The selections are taken to be exclusive."""

    selected: Name
    """A TH2, or a two-dimensional TEfficiency, of n_ij."""
    generated: Name | None = None
    """A TH1 of N_j. By default a TEfficiency's total, or each mode's sum with the flow bins."""
    truth_axis: Annotated[Literal["x", "y"], BeforeValidator(keyword)]
    """The axis that holds the modes. It has no default, as a transposed matrix gives a plausible wrong answer."""


class Mc(Simulation):
    """The simulated signal. These settings also apply to a mode that has its own files."""

    unmatched: Annotated[Literal["error", "ignore"], BeforeValidator(keyword)] = "error"
    """What to do about a selected candidate of no mode."""
    histograms: McHistograms | None = None
    """Read counts from histograms in `files`."""


def _name_or_number(value: Any) -> Any:
    return to_number(value) if is_number(value) and not str(value).strip("0123456789.,+-_eE ") else value


class DataHistograms(Section):
    """Data counts that are already histogrammed."""

    selected: Name
    """A TH1, or a TEfficiency, of n_i."""
    total: Annotated[float | str, BeforeValidator(_name_or_number)] | None = None
    """The number of decays, or a TH1 that sums to it. By default a TEfficiency's total, or all bins' sum."""


class Data(Sample):
    """The recorded events."""

    histograms: DataHistograms | None = None
    """Read counts from histograms in `files`."""
    expected: Positive | None = None
    """In place of data: predict the precision from this many decays, with the MC's own ratios."""


class Background(Simulation):
    """What to subtract from the data: a sample, or numbers. It takes no settings from `mc`."""

    scale: AnyValue = Field(default_factory=lambda: Value.model_construct(value=1.0))
    """The factor that brings it to the size of the data; by default 1."""
    counts: dict[SelectionName, AnyValue] | None = None
    """In place of files: the count in each selection, zero where none is given. Their errors are independent."""
    total: AnyValue | None = None
    """With `counts`: the preselected count, which includes them and their errors. `normalisation: sample` needs it."""


class Generated(Section):
    """N_j, where the ntuple is skimmed or the truth sits elsewhere. A bare number is the `value`."""

    value: Positive | None = None
    """The number of decays in all the files together; their sum of weights if the MC is weighted."""
    histogram: Name | None = None
    """A TH1 in each file, such as a cutflow."""
    bin: Text | None = None
    """The bin of `histogram`: a label, or else a ROOT bin number, which starts at 1."""
    expression: Expression | None = None
    """True for each decay of this mode, or the number of them."""
    tree: Name | None = None
    """Where `expression` is evaluated, if not in the sample's tree."""
    cut: Expression | None = None
    """Replaces `mc.cut` for `expression`."""
    weight: Expression | None = None
    """Replaces `mc.weight` for `expression`; systematics then leave it alone."""

    @property
    def in_own_tree(self) -> bool:
        return self.expression is not None and self.tree is None


class Mode(Section):
    """A decay mode. A bare expression is its `truth`."""

    truth: Expression | None = None
    """True for MC candidates of this mode; `rest` takes all that no other mode takes. Optional with `files`."""
    files: Files | None = None
    """This mode's own MC, in place of `mc.files`."""
    tree: Name | None = None
    """The tree in its own files, in place of `mc.tree`."""
    generated: Annotated[Generated, _short_for("value", Generated, float)] | None = None
    """N_j. By default, the candidates of this mode before the preselection."""
    fixed: AnyRatio | None = None
    """Take the ratio from outside and do not measure it."""
    reference: AnyRatio | None = None
    """A value to show beside the result. It plays no part in the measurement."""
    label: Name | None = None
    """The name in figures and LaTeX tables. Mathematics goes between dollar signs."""

    @property
    def takes_rest(self) -> bool:
        return bool(keyword(self.truth) == "rest")


class Normalisation(Section):
    """Where N, the number of decays, comes from when it is neither `sample` nor `unitarity`."""

    decays: PositiveValue | None = None
    """N itself."""
    luminosity: PositiveValue | None = None
    """N is the product of this, `cross_section` and `decays_per_event`."""
    cross_section: PositiveValue | None = None
    """In the inverse units of `luminosity`."""
    decays_per_event: Positive = 2.0
    """Taus an event."""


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
    """Another MC sample, in place of `mc.files`."""
    background_factor: dict[BackgroundName, Positive] = {}
    """A factor on a background's scale."""
    normalisation_factor: Positive | None = None
    """A factor on a given number of decays."""


def _sample_name(name: str, info: ValidationInfo) -> str:
    if name != "mc":
        require_known(name, "backgrounds", info)
    return name


_SampleName = Annotated[Name, AfterValidator(_sample_name)]


class Systematic(Section):
    """One correlated parameter. Its shift is up minus nominal, or half of up minus down."""

    up: Variation | None = None
    """The analysis at +1 sigma."""
    down: Variation | None = None
    """The analysis at -1 sigma."""
    relative: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    """Efficiencies are multiplied by 1 + this for up, and by 1 - this if there is a `down`."""
    selections: Annotated[list[SelectionName], Field(min_length=1), _one_or_more(str)] | None = None
    """The rows that `relative` acts on; by default all."""
    modes: Annotated[list[ModeName], Field(min_length=1), _one_or_more(str)] | None = None
    """The columns that `relative` acts on; by default all."""
    samples: Annotated[list[_SampleName], Field(min_length=1), _one_or_more(str)] | None = None
    """Where weights, scale factors and `replace` apply: `mc` and names of backgrounds. By default all simulation."""

    @property
    def sides(self) -> dict[str, Variation]:
        return {"up": self.up or Variation.model_construct()} | ({"down": self.down} if self.down else {})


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
    for name in sorted(parse(text).names() - set((info.context or {}).get("derived") or ())):
        require_known(name, "modes", info)
    return text


def _normalisation(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return Normalisation.model_validate(value, context=info.context)
    if keyword(value) not in ("sample", "unitarity"):
        raise ValueError(
            f"must be sample, unitarity, {{decays: N}} or {{luminosity: L, cross_section: S}}, not {value!r:.60}."
        )
    return keyword(value)


def _pairs(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return Pairs.model_validate(value, context=info.context)
    return to_switch(value, "true, false or {other: {NAME: NAME}}")


_Modes = dict[Name, Annotated[Mode, _short_for("truth", Mode, Expression | None)]]
_Selections = dict[Name, Expression | None]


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
    event_id: Annotated[list[Expression], _one_or_more(str)] = []
    """Consecutive rows of a file with equal values are one event."""
    preselection: Expression | None = None
    """ANDed into every selection. N_j is counted before it."""
    pairs: Annotated[bool | Pairs, BeforeValidator(_pairs)] = False
    """Let each efficiency depend on how the other tau decayed, as a tag, a trigger or a veto makes it."""
    modes: Annotated[_Modes, Field(min_length=1), BeforeValidator(_named, json_schema_input_type=_Modes | list[Text])]
    """The decay modes, by name. A list of names serves for histograms and numbers."""
    selections: Annotated[
        _Selections, Field(min_length=1), BeforeValidator(_named, json_schema_input_type=_Selections | list[Text])
    ]
    """The selections, by name: at least one for each measured mode. They may overlap. A list serves as for `modes`."""
    normalisation: Annotated[Literal["sample", "unitarity"] | Normalisation, BeforeValidator(_normalisation)] = "sample"
    """Where the number of decays comes from. Also spelt `normalization`."""
    correlations: Annotated[Literal["full", "none"], BeforeValidator(keyword)] = "full"
    """`none` gives independent binomial errors on the efficiencies and a diagonal cov(f)."""
    derived: dict[Name, Annotated[Expression, AfterValidator(_of_modes)]] = {}
    """Functions of the ratios, written with the names of modes and of other derived quantities."""
    systematics: dict[Name, Systematic] = {}
    """The systematic uncertainties, by name."""
    efficiency: Efficiency | None = None
    """Numbers in place of `mc`."""
    fractions: Fractions | None = None
    """Numbers in place of `data`."""

    @property
    def measured_modes(self) -> list[str]:
        return [name for name, mode in self.modes.items() if mode.fixed is None]

    @property
    def counts_events(self) -> bool:
        """Whether the MC comes from ntuples, and not from histograms or numbers."""
        return any(mode.truth or mode.files for mode in self.modes.values())
