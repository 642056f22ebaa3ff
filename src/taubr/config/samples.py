"""The keys that describe samples: the MC, the data and the backgrounds."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from taubr.config.fields import (
    Expression,
    Files,
    ModeName,
    Name,
    NonNegative,
    Number,
    Positive,
    Section,
    SelectionName,
    Switch,
    Text,
    to_keyword,
    to_number,
)
from taubr.config.values import AnyValue, Defines, PositiveValue, Value, one_or_more, short_for


class Generated(Section):
    """Where to get N_j if the ntuple is skimmed, or its truth is elsewhere. A bare number is short for `value`."""

    value: Positive | None = None
    """The number of decays in all the files together; their sum of weights if the MC is weighted."""
    histogram: Name | None = None
    """A TH1 in each file that holds the number, such as a cutflow."""
    bin: Text | None = None
    """The bin of `histogram`: a label, or else a ROOT bin number, which starts at 1."""
    parameter: Name | None = None
    """A TParameter in each file that holds the number."""
    expression: Expression | None = None
    """What to sum: true for each decay of this mode, or a number of decays, such as a run's in a tree of runs."""
    tree: Name | None = None
    """The tree in which `expression` is evaluated, if not the sample's."""
    cut: Expression | None = None
    """Replaces `mc.cut` for `expression`."""
    weight: Expression | None = None
    """Replaces `mc.weight` for `expression`. Systematics that vary `mc.weight` then leave this N_j as it is."""

    @property
    def uses_sample_tree(self) -> bool:
        """Whether it is an expression over the sample's own tree."""
        return self.expression is not None and self.tree is None


AnyGenerated = Annotated[Generated, short_for("value", Generated, float)]


class Friend(Section):
    """A tree with more branches for the same entries, in the same order. A bare path or glob is short for `files`."""

    files: Files | None = None
    """One for each sample file, by default that file itself. `{folder}` and `{stem}` stand for parts of its path."""
    tree: Name | None = None
    """The friend's tree. Optional when the file has just one."""
    name: Name | None = None
    """A prefix, so that its branches can also be written as NAME.BRANCH. By default the tree's name."""

    @model_validator(mode="after")
    def _require_files_or_tree(self) -> "Friend":
        """Refuse a friend that would be the sample's own tree again."""
        if not (self.files or self.tree):
            raise ValueError("needs `files`, or the `tree` if that is in the sample's own files.")
        return self


class Sample(Section):
    """The keys that the MC, the data and the backgrounds share."""

    files: Files | None = None
    """A path, glob or URL (http, https, root), or a list of them, of ROOT files or of [lists](inputs.md#files)."""
    tree: Name | None = None
    """The TTree or RNTuple, with its folder. Optional when a file has just one."""
    friends: Annotated[list[Annotated[Friend, short_for("files", Friend, str)]], one_or_more(str | Friend)] = []
    """[Friend trees](inputs.md#friend-trees), besides those that are saved with the tree."""
    cut: Expression | None = None
    """What fails it is dropped altogether, even from N_j. For a given N_j, see `fraction`."""
    weight: Expression | None = None
    """The weight of an event or candidate, which may be negative. In MC it enters n_ij and N_j."""
    tree_weight: Switch | None = None
    """Whether to multiply the weights by the one that `TTree::SetWeight` stored. Needed if that is not 1."""
    define: Defines = {}
    """Names for this sample alone. They win over the top-level `define` and `candidates`."""


class Simulation(Sample):
    """The keys of a simulated sample, whose efficiencies may need corrections."""

    scale_factor: Expression | None = None
    """A correction to the efficiency. It multiplies the selected counts, and not N_j, where it would cancel."""
    preselection_scale_factor: Expression | None = None
    """A correction to the preselection, as for a trigger. It multiplies the preselected and the selected counts."""
    fraction: Annotated[Number, Field(gt=0, le=1)] | None = None
    """The [random share](samples.md#part-of-a-sample) that `cut` keeps. A given `generated` is multiplied by it."""


class McHistograms(Section):
    """MC counts that are already histogrammed. The selections are taken to be exclusive: no candidate passes two."""

    selected: Name
    """A TH2, or a two-dimensional TEfficiency, of n_ij."""
    generated: Name | None = None
    """A TH1 of N_j. By default a TEfficiency's total, or each mode's sum with the flow bins."""
    truth_axis: Annotated[Literal["x", "y"], BeforeValidator(to_keyword)]
    """The axis that holds the modes. It has no default, as a transposed matrix gives a plausible wrong answer."""


class Production(Simulation):
    """One part of the MC. It takes the settings of `mc` where it has none, and adds its defines to those of `mc`."""

    scale: Positive = 1.0
    """A factor on its weights, in n_ij and N_j."""
    forced: ModeName | None = None
    """For signal MC: the mode in which one tau of each event always decays. The other decays as in the generic MC."""
    generated: dict[ModeName, AnyGenerated] = {}
    """N_j in this production, in place of the mode's `generated`. For the `forced` mode, a number counts events."""


class Mc(Simulation):
    """The simulated signal. These settings also apply to a mode that has its own files."""

    productions: dict[Name, Production] = {}
    """In place of `files`: several samples, by name, whose sums are added."""
    unmatched: Annotated[Literal["error", "ignore"], BeforeValidator(to_keyword)] = "error"
    """What to do about a selected candidate that no mode's `truth` takes: stop with an error, or leave it out."""
    histograms: McHistograms | None = None
    """Read counts from histograms in `files`."""


def _to_number_or_name(value: Any) -> Any:
    """Return a number if the value is written like one, and otherwise the value itself, as a histogram's name.

    A malformed number such as 1,5 is refused, and is not taken for a name.

    >>> _to_number_or_name("1e6"), _to_number_or_name("2018/total")
    (1000000.0, '2018/total')
    """
    if not isinstance(value, str | int | float):
        return value
    text = str(value)
    starts_like_number = re.match(r"\s*[-+.\d]", text) is not None
    has_only_number_characters = set(text) <= set("0123456789.,+-_eE ")
    if starts_like_number and has_only_number_characters:
        return to_number(value)
    return value


class DataHistograms(Section):
    """Data counts that are already histogrammed."""

    selected: Name
    """A TH1, or a TEfficiency, of n_i."""
    total: Annotated[float | str, BeforeValidator(_to_number_or_name)] | None = None
    """The number of decays, or a TH1 that sums to it. By default a TEfficiency's total, or all bins' sum."""


class Data(Sample):
    """The recorded events."""

    histograms: DataHistograms | None = None
    """Read counts from histograms in `files`."""
    expected: Positive | None = None
    """In place of data: predict the precision from this many decays, with the MC's own ratios."""
    counts: dict[SelectionName, Annotated[list[NonNegative], one_or_more(float)]] | None = None
    """In place of files: each selection's count, or a list for its bins. They are taken as Poisson and exclusive."""
    total: Positive | None = None
    """With `counts`: the preselected count, which `normalisation: sample` needs."""


def _to_scale(value: Any, info: ValidationInfo) -> Any:
    """Return "free", or a Value from its long form or from a bare number."""
    if to_keyword(value) == "free":
        return "free"
    if not isinstance(value, dict):
        value = {"value": value}
    return Value.model_validate(value, context=info.context)


class Background(Simulation):
    """What to subtract from the data: a sample, or numbers. It takes no settings from `mc`."""

    scale: Annotated[
        Value | Literal["free"], BeforeValidator(_to_scale, json_schema_input_type=float | Value | Literal["free"])
    ] = Field(default_factory=lambda: Value.model_construct(value=1.0))
    """The factor that brings it to the size of the data; by default 1. `free` fits it, and needs one more selection."""
    cross_section: PositiveValue | None = None
    """In place of `scale`, which is then the luminosity times this, over `generated`."""
    generated: AnyGenerated | None = None
    """With `cross_section`: the number of events before any skim, or their sum of weights."""
    counts: dict[SelectionName, Annotated[list[AnyValue], one_or_more(float | Value)]] | None = None
    """In place of files: each selection's count, or a list for its bins; by default 0. The errors are independent."""
    total: AnyValue | None = None
    """With `counts`: the preselected count, which includes them and their errors. `normalisation: sample` needs it."""

    @property
    def has_free_scale(self) -> bool:
        return self.scale == "free"
