"""Every warning's code, with its cause and its remedy. docs/warnings.md is made from this list.

Configs name these codes in `accept`, so a code is never renamed, and never given to another cause. Each cause has a
code of its own, so that accepting one does not accept another. The command line imports this module as it starts, so
it must import nothing heavy.
"""

from dataclasses import dataclass

# The code of a warning in a file from before warnings had codes. It is not in the list, so it cannot be accepted.
UNCODED = "uncoded"


@dataclass(frozen=True)
class WarningCode:
    """One kind of warning, as the docs describe it.

    Attributes:
        code: Its name, in lower_snake_case.
        cause: When it is given, with the thresholds, in whole sentences of Markdown.
        remedy: What the user can do about it, likewise.
    """

    code: str
    cause: str
    remedy: str


TOPICS: dict[str, list[WarningCode]] = {
    "Files": [
        WarningCode(
            code="skipped_file",
            cause="A file could not be read, and `--skip-bad-files` left it out.",
            remedy=(
                "Repair or replace the file. If it stays out, make sure that the luminosity or `generated` leaves it "
                "out too."
            ),
        ),
        WarningCode(
            code="near_duplicate_files",
            cause="Two files of a sample have the same size and UUID, but differ in some bytes. Both are counted.",
            remedy="If one is a damaged or edited copy of the other, leave it out.",
        ),
        WarningCode(
            code="unclosed_file",
            cause=(
                "The job that wrote a file never closed it. The entries that it saved are counted, and any later ones "
                "are lost."
            ),
            remedy="Make the file again, or check that the luminosity or `generated` is for the saved entries alone.",
        ),
        WarningCode(
            code="other_files_counted",
            cause="Saved counts were made from other files or friends than the config names, or those have changed.",
            remedy="Count again, or check that these are the counts that you meant.",
        ),
        WarningCode(
            code="format_1_counts",
            cause=(
                "Counts of format 1 are fitted with the observed counts as variances, which here biases a ratio by "
                "over a quarter of its error."
            ),
            remedy="Count again.",
        ),
        WarningCode(
            code="variation_errors_not_counted",
            cause=(
                "Counts that were made with one selection a measured mode are fitted with more, as after fixing a "
                "mode. A systematic's shift is then found with the nominal weights. Unless this code is accepted, such "
                "counts are refused."
            ),
            remedy="Count again.",
        ),
        WarningCode(
            code="plots_counted_without_pairs",
            cause="Counts made without `pairs` are solved with it, so a plot's shapes cannot follow the other tau.",
            remedy="Count again.",
        ),
        WarningCode(
            code="tree_weight_ignored",
            cause=(
                "A tree has a weight from `TTree::SetWeight`, which `TTree::Draw` applies and RDataFrame does not. It "
                "is ignored."
            ),
            remedy="Set `tree_weight` to `true` or `false` in that sample.",
        ),
        WarningCode(
            code="friend_branch_shadowed",
            cause=(
                "A tree and its friend have a branch of the same name with different values. As in ROOT, the tree's "
                "are used."
            ),
            remedy="Choose one by writing `NAME.BRANCH`, where the tree and the friend have different names.",
        ),
    ],
    "Events and expressions": [
        WarningCode(
            code="number_as_condition",
            cause=(
                "A cut, a selection or a `truth` gives floating-point values other than 0 and 1. Any value but 0 "
                "counts as true, and none as a weight."
            ),
            remedy="Write a comparison, or move the factor to `weight`.",
        ),
        WarningCode(
            code="nan_in_condition",
            cause=(
                "A condition meets NaN, and some candidates pass or fail it otherwise than in ROOT. Here NaN is false, "
                "and fails `!=` and `not in`."
            ),
            remedy="Say which is meant: `not (x == 1)` keeps NaN, and `x != 1 and not isnan(x)` drops it.",
        ),
        WarningCode(
            code="nan_truth_in_rest",
            cause=(
                "Some MC candidates, or their partners, have NaN for their truth, as unmatched ones do at Belle II. "
                "The mode with `truth: rest` counts them as its decays."
            ),
            remedy=(
                "If they are fakes, give that mode a `truth` of its own, set `mc.unmatched: ignore` and subtract them "
                "as a background. If they are such decays, say so in its `truth`, with `or isnan(x)`."
            ),
        ),
        WarningCode(
            code="event_level_selections",
            cause=(
                "A sample has a candidate for each element of a collection, but every selection has one value an "
                "event. Other samples may then count events where this one counts candidates."
            ),
            remedy="Write the selections for each candidate, or the `truth` for each event.",
        ),
        WarningCode(
            code="scattered_event_rows",
            cause=(
                "Rows with the same `event_id` are not adjacent. They count as separate events, so the errors are "
                "wrong if they are one."
            ),
            remedy="Sort the rows by event, or add to `event_id` what tells the events apart, such as the run.",
        ),
        WarningCode(
            code="alt_branch_not_in_arrays",
            cause=(
                "Arrays that were given in Python lack a branch that `Alt$` asks for, so it gives its second argument."
            ),
            remedy="Check that the branch was loaded, or give the arrays that field.",
        ),
        WarningCode(
            code="alt_branch_not_in_sample",
            cause=(
                "A branch that `Alt$` asks for is in the files of one sample and in none of another's, so the two are "
                "selected differently."
            ),
            remedy="If that is meant, give the branch its value in the `define` of the sample that lacks it.",
        ),
    ],
    "Histograms": [
        WarningCode(
            code="missing_sumw2",
            cause=(
                "A histogram is weighted or scaled, but has no true sums of squared weights, so its errors are wrong."
            ),
            remedy="Fill it event by event with `Sumw2`, or with Weight storage.",
        ),
        WarningCode(
            code="maybe_weighted_histogram",
            cause=(
                "A boost-histogram has no sums of squared weights, and was filled with weights or computed from "
                "others. Its errors are right only if every weight was 1."
            ),
            remedy="Fill it with Weight storage.",
        ),
        WarningCode(
            code="saturated_histogram",
            cause=(
                "A bin has reached the point where its type stops counting: 2^24 entries for a float, or the largest "
                "value of an integer."
            ),
            remedy="Fill a histogram of doubles, such as a TH1D.",
        ),
        WarningCode(
            code="rounded_histogram",
            cause=(
                "Through rounding, a histogram's bins differ from the sum of the weights that were filled by over half "
                "its statistical error."
            ),
            remedy="Fill a histogram of doubles, such as a TH1D.",
        ),
        WarningCode(
            code="denominator_weights_differ",
            cause=(
                "The selected entries weigh more or less than those of their denominator, by 5 sigma. That is taken to "
                "come from the events' own weights. If it is a scale factor, the errors are over 10% off."
            ),
            remedy=(
                "If it is a scale factor, count from ntuples with `scale_factor`. If not, fill the unselected "
                "candidates into the flow bins too."
            ),
        ),
        WarningCode(
            code="heavy_total_entries",
            cause=(
                "The entries of a total, such as `generated`, weigh over 10 times what the candidates do. They may be "
                "sums, one a job, or heavy events, and the errors depend on which."
            ),
            remedy="If they are sums, store them without squared weights.",
        ),
        WarningCode(
            code="ambiguous_bin_order",
            cause=(
                "One histogram has no labels, and another has the labels in an order that is not the config's. The "
                "first could follow either order."
            ),
            remedy="Label both, or list the modes or selections in the order that the histograms share.",
        ),
        WarningCode(
            code="repeated_bin_labels",
            cause="Several bins have the label of one mode or selection. They are added up.",
            remedy="Give each bin its own label.",
        ),
        WarningCode(
            code="missing_bin_labels",
            cause="A labelled axis has no bin for some mode or selection, which counts as empty in that histogram.",
            remedy=(
                "Check the labels. It is harmless if the axis grows as it is filled, and that file has no such "
                "candidate."
            ),
        ),
        WarningCode(
            code="unknown_bin_labels",
            cause="None of an axis's labels is the name of a mode or selection, so its bins are taken in order.",
            remedy="Check `truth_axis` and the names.",
        ),
        WarningCode(
            code="numeric_bin_label",
            cause=(
                "The `bin` of a cutflow is both the label of one bin and the number of another, with another content. "
                "The label is used."
            ),
            remedy="Give the bins labels that are not numbers.",
        ),
        WarningCode(
            code="cutflow_as_total",
            cause=(
                "The histogram of a total has three or more filled bins that never rise, and labels that are not the "
                "selections', as a cutflow does. All its bins are added up."
            ),
            remedy="If it is a cutflow, give the right bin's content as a number.",
        ),
        WarningCode(
            code="unmatched_in_flow_bins",
            cause="There are selected candidates in the flow bins of the truth axis. They are left out.",
            remedy="Give them a mode, or set `mc.unmatched: ignore` if a background accounts for them.",
        ),
        WarningCode(
            code="no_unselected_candidates",
            cause=(
                "The MC's histogram has no denominator, and no unselected candidates in its flow bins, so each mode's "
                "efficiencies sum to 1."
            ),
            remedy="If that is not meant, give `generated`.",
        ),
    ],
    "Generated decays and productions": [
        WarningCode(
            code="generated_incomplete",
            cause="Some modes have `generated` and others do not. The N_j of the latter is only what the tree holds.",
            remedy="If the MC is skimmed, give `generated` for every mode.",
        ),
        WarningCode(
            code="generated_ignores_cut",
            cause=(
                "There is an `mc.cut`, which cannot be applied to an N_j that is given as a number, or read from a "
                "histogram, a parameter or a tree of runs."
            ),
            remedy=(
                "If the cut keeps a random share of the events, give that as `fraction`. If N_j counts only decays "
                "that pass it, write `fraction: 1`. If it is a part of the selection that the data have too, make it "
                "the `preselection`."
            ),
        ),
        WarningCode(
            code="fraction_too_small",
            cause="A sample's `cut` keeps a share of its events that is over 5 sigma above its `fraction`.",
            remedy="Give the share that is kept. The cut must be blind to what the events hold.",
        ),
        WarningCode(
            code="fraction_too_large",
            cause=(
                "A sample's `cut` keeps a share of its events that is over 5 sigma below its `fraction`, and no choice "
                "of the conditions that it joins with `and` keeps that share."
            ),
            remedy=(
                "Give the share that is kept. If the cut also selects, join that to its random condition with `and`, "
                "and give the share of the random one."
            ),
        ),
        WarningCode(
            code="generated_too_small",
            cause="The files hold more candidates of a mode than its `generated` says were made.",
            remedy=(
                "Give the number of decays and not of events, over all the files together, and as a sum of weights if "
                "the MC is weighted. The number of a `forced` production is of events."
            ),
        ),
        WarningCode(
            code="generated_unweighted",
            cause=(
                "A `generated` seems to be a plain count, though the mean weight differs from 1 by over 2% and 4 sigma "
                "more."
            ),
            remedy="Give the sum of the weights before the skim.",
        ),
        WarningCode(
            code="generated_counts_events",
            cause=(
                "The `generated` of a mode's own MC seems to be a number of events, though some of the events hold a "
                "second decay of that mode."
            ),
            remedy="Give the number of decays, or make the sample one of `mc.productions`, with `forced`.",
        ),
        WarningCode(
            code="forced_decay_missing",
            cause="Under 98% of the events of a `forced` production have a decay of that mode.",
            remedy="Check the mode's `truth`, or remove `forced`.",
        ),
        WarningCode(
            code="undeclared_signal_mc",
            cause=(
                "Each event of a production has a decay of the same mode, in over 100 effective events, but it is not "
                "`forced`. The other taus of signal MC do not have the usual partners."
            ),
            remedy="If it is signal MC, say so with `forced`.",
        ),
    ],
    "Efficiencies, data and fixed ratios": [
        WarningCode(
            code="efficiency_above_one",
            cause="An efficiency exceeds 1.",
            remedy=(
                "Give the efficiencies as fractions of N_j, and not in percent. Check `generated` and the scale "
                "factors."
            ),
        ),
        WarningCode(
            code="efficiency_sum_above_one",
            cause=(
                "In histograms or counts given as numbers, a mode's selected counts sum to more than its N_j. This is "
                "an error unless the config has `correlations: none`."
            ),
            remedy=(
                "Check whether the matrix is transposed, or a scale factor exceeds 1. If the selections overlap, count "
                "from ntuples to keep their correlations."
            ),
        ),
        WarningCode(
            code="data_above_total",
            cause=(
                "The data's selected counts, from histograms or numbers, sum to more than their total. This is an "
                "error unless the config has `correlations: none`."
            ),
            remedy="Check the total. If the selections overlap, count from ntuples to keep their correlations.",
        ),
        WarningCode(
            code="no_data_candidates",
            cause="The data's ntuples have no candidates at all, even before the preselection.",
            remedy="Check `data.files` and `data.cut`.",
        ),
        WarningCode(
            code="correlated_data_counts",
            cause=(
                "Data from histograms or numbers are taken to be Poisson and exclusive, but in the MC the selections "
                "overlap or share events. That would change an error by over 10%."
            ),
            remedy="Count the data from ntuples.",
        ),
        WarningCode(
            code="expected_from_separate_mc",
            cause=(
                "`data.expected` takes its ratios from the sizes of the modes' MC samples, and those are separate "
                "samples."
            ),
            remedy="Check that their sizes are in the proportions that you expect of the data, or use generic MC.",
        ),
        WarningCode(
            code="expected_without_other_decays",
            cause=(
                "`data.expected` takes the modes to be all the decays there are, though the MC has candidates of no "
                "mode."
            ),
            remedy=(
                "If those are other decays, add a mode with `truth: rest`, and its `generated` if the MC is skimmed. "
                "If not, remove them with `mc.cut`."
            ),
        ),
        WarningCode(
            code="asymmetric_pdg_error",
            cause=(
                "The PDG's upper and lower errors of a fixed ratio differ by over 10% of their mean, and the mean is "
                "used."
            ),
            remedy="Give `value` and `error` to choose another.",
        ),
    ],
    "Backgrounds": [
        WarningCode(
            code="empty_background",
            cause="None of a background's events is selected, so nothing is subtracted.",
            remedy="Check its `files`, `cut` and `weight`, or remove it.",
        ),
        WarningCode(
            code="inconsistent_background",
            cause=(
                "A selection is left out because it follows from earlier ones, as their union does, but a background's "
                "count in it does not follow from theirs."
            ),
            remedy="Check that background's counts.",
        ),
        WarningCode(
            code="unmatched_not_subtracted",
            cause=(
                "MC candidates of no mode pass the selections, and there is no background to account for them. That "
                "biases a ratio by over a quarter of its error."
            ),
            remedy="Add a mode with `truth: rest`, or a background.",
        ),
        WarningCode(
            code="negative_scale",
            cause="A free scale is fitted over 3 sigma below 0.",
            remedy="Check its sample and its control region.",
        ),
    ],
    "Few events": [
        WarningCode(
            code="few_data_events",
            cause=(
                "Over a quarter of a ratio's variance comes from selections with under 25 effective events in the "
                "data, so Gaussian errors may not cover. A likelihood gives this warning only for data with negative "
                "weights."
            ),
            remedy=(
                "Set `fit: likelihood`, and quote its intervals. If the data have negative weights, give what they "
                "subtract as a background."
            ),
        ),
        WarningCode(
            code="few_mc_events",
            cause=(
                "In the default fit, over a quarter of a ratio's variance comes from selections with under 25 "
                "effective events in the MC, and under 100 together."
            ),
            remedy="Set `fit: likelihood` and quote its intervals, or use more MC.",
        ),
        WarningCode(
            code="few_background_events",
            cause=(
                "In the default fit, a background has under 25 effective events in some selections, and one more event "
                "in each would add over a tenth to a ratio's variance."
            ),
            remedy="Use a larger sample, give its `counts` with errors, or set `fit: likelihood`.",
        ),
        WarningCode(
            code="mc_noise_dominates",
            cause=(
                "In a fit with 8 or more spare selections, the [MC's noise](method.md#noisy-templates) raises a "
                "ratio's error by over 2.5 times, so it is most of what tells that mode from the rest."
            ),
            remedy="Use fewer bins, or more MC.",
        ),
        WarningCode(
            code="mc_noise_bias",
            cause=(
                "In such a fit, selections with very few MC events, or with few for the spread of their weights, can "
                "[bias](method.md#what-is-left) a ratio by a third of its error."
            ),
            remedy="Use fewer bins, or more MC.",
        ),
        WarningCode(
            code="efficiency_at_zero_or_one",
            cause=(
                "Some efficiencies are exactly 0 or 1, where the binomial error is zero. If their 68% Clopper-Pearson "
                "intervals on the effective count were their errors, a ratio's error would rise by 10%, or threefold "
                "in a likelihood. The selections in which a mode has no event share one interval, so only the one that "
                "matters most is counted."
            ),
            remedy="Use more MC.",
        ),
    ],
    "Normalisation": [
        WarningCode(
            code="imprecise_normalisation",
            cause=(
                "In the default fit, N is known to worse than 10%. The ratios go as 1/N, so their errors are not "
                "symmetric."
            ),
            remedy="Quote the intervals of `taubr toys`, or of `fit: likelihood`.",
        ),
        WarningCode(
            code="sum_above_one",
            cause="The ratios sum to over 3.5 sigma more than 1.",
            remedy="Check the normalisation, the backgrounds, any fixed ratios, and that a skim has `generated`.",
        ),
        WarningCode(
            code="sum_below_one",
            cause=(
                "The ratios sum to over 3.5 sigma less than 1, though with `truth: rest` the modes are all the decays "
                "there are."
            ),
            remedy="Check the normalisation, the backgrounds, any fixed ratios, and that a skim has `generated`.",
        ),
        WarningCode(
            code="sum_below_one_with_pairs",
            cause=(
                "The ratios sum to over 3.5 sigma less than 1, but in the MC the other tau has no decays besides the "
                "modes."
            ),
            remedy="Add the other decays as a mode, or check the normalisation.",
        ),
        WarningCode(
            code="sum_below_one_after_skim",
            cause=(
                "With a given N and no `pairs`, the ratios sum to over 0.5 but over 3.5 sigma less than 1. The MC "
                "holds no other decays, and under half of each mode is preselected, as under a tag."
            ),
            remedy=(
                "If the selections need a tag or a veto on the other tau, set `pairs`. Otherwise check the "
                "normalisation."
            ),
        ),
        WarningCode(
            code="other_decays_not_in_mc",
            cause=(
                "The ratios sum to over 3.5 sigma less than 1, and the MC does not count the other decays. So "
                "`normalisation: sample` can only guess how often those are preselected."
            ),
            remedy="Add them as a mode, or give the number of decays.",
        ),
        WarningCode(
            code="shares_of_listed_modes",
            cause=(
                "The MC's truth shows that the modes leave decays out, and none of those is a preselected candidate. "
                "So `normalisation: sample` gives shares of the listed modes, which are above the branching ratios by "
                "over a quarter of an error."
            ),
            remedy="Give a luminosity or `{decays: N}`. If shares are meant, use `normalisation: unitarity`.",
        ),
        WarningCode(
            code="other_decays_uncounted",
            cause=(
                "The MC has candidates of no mode, but a skim or a background hides how many of those decays are "
                "preselected, which `normalisation: sample` needs. The ratios may be wrong by a common factor, "
                "and their sum is not tested until this is accepted."
            ),
            remedy=(
                "Give a luminosity or `{decays: N}`. Or, if they are tau decays, give them a mode with `truth: rest` "
                "and no background, its `generated` if the MC is skimmed, and a selection or a `fixed` value. If they "
                "are not, remove them with `mc.cut`."
            ),
        ),
        WarningCode(
            code="skim_assumed_in_data",
            cause=(
                "The MC is skimmed, and only one of the MC and the data comes from ntuples. `normalisation: sample` "
                "takes the data's total to be skimmed alike."
            ),
            remedy="If that total counts every decay, give it as `normalisation: {decays: N}`.",
        ),
        WarningCode(
            code="flat_scale_factor",
            cause=(
                "`mc.scale_factor` is the same in every selection, so under `normalisation: sample` it scales every "
                "ratio. The modes leave decays out, so their sum cannot show whether that is right."
            ),
            remedy=(
                "If it also corrects the preselection, as for a trigger, make it the `preselection_scale_factor`. If "
                "not, set that to 1."
            ),
        ),
    ],
    "The other tau": [
        WarningCode(
            code="other_tau_ignored",
            cause=(
                "The efficiencies depend on [how the other tau decays](pairs.md#with-pairs-off), and `pairs` is off. "
                "That biases a ratio by over a quarter of its error, and by more than the MC's noise explains."
            ),
            remedy="Set `pairs: true`.",
        ),
        WarningCode(
            code="second_solution",
            cause=(
                "With `pairs`, the counts have a second solution. The one given is the physical one nearest to the "
                "MC's ratios."
            ),
            remedy="Add a selection that tells them apart, such as a double tag, or fix a mode.",
        ),
        WarningCode(
            code="pairs_without_mc",
            cause=(
                "With `pairs`, over 1% of a mode's partners decay in ways that have no MC beside it, which could move "
                "its ratio by more than its error. They take the mode's mean efficiency."
            ),
            remedy="If the MC is skimmed, give each mode `generated`. If not, add MC with those pairs.",
        ),
        WarningCode(
            code="partner_dropped_by_cut",
            cause=(
                "With `pairs`, a `cut` keeps one generated tau of an event and drops the other, which then counts as a "
                "decay of no mode."
            ),
            remedy=(
                "Move the condition to `preselection`, and normalise to all decays. If what it drops are not decays of "
                "the modes, write it into each `expression` instead."
            ),
        ),
        WarningCode(
            code="pairs_exceed_generated",
            cause=(
                "The MC holds 5 sigma more events with some pair of modes than its `generated` numbers allow for two "
                "independent decays."
            ),
            remedy="Check those numbers, or take them from a tree that has the truth of both taus.",
        ),
    ],
    "Systematics": [
        WarningCode(
            code="background_not_varied",
            cause="A background lacks a branch that a variation needs, so it stays as it is.",
            remedy="Define the branch there, or say where the systematic applies with `samples`.",
        ),
        WarningCode(
            code="background_weight_replaced",
            cause="A variation's `weight` also takes the place of a background's own, which differs from `mc.weight`.",
            remedy="Say where the systematic applies with `samples`.",
        ),
        WarningCode(
            code="background_rescaled",
            cause=(
                "A variation changes a background's overall weight by over 2% beyond its noise, or 25% if `samples` "
                "names it. That moves a ratio by over a quarter of its error."
            ),
            remedy=(
                "Say where the systematic applies with `samples`, or use `background_factor` if the change is meant."
            ),
        ),
        WarningCode(
            code="generated_not_varied",
            cause=(
                "A variation changes the MC's overall weight by over 2% beyond its noise, but cannot change a given "
                "N_j. So it moves the overall efficiency."
            ),
            remedy=(
                "A variation's `weight` takes the place of the nominal one, so keep that one's factors, and its sum "
                "before the skim."
            ),
        ),
        WarningCode(
            code="scale_factor_dropped",
            cause=(
                "A variation changes the MC's mean scale factor by over 2%, to a value far nearer to 1 than to the "
                "nominal one."
            ),
            remedy="A variation takes the place of the nominal factor and does not multiply it, so write the product.",
        ),
        WarningCode(
            code="same_sign_shifts",
            cause=(
                "A systematic's two sides move a ratio the same way. The larger one, in place of half their "
                "difference, would raise its error by 5%. Their mean is over three times its "
                "MC noise, where that is counted."
            ),
            remedy=(
                "Check the variations, or keep the larger one alone. Under `fit: likelihood`, the intervals and limits "
                "follow both sides."
            ),
        ),
        WarningCode(
            code="shift_within_mc_noise",
            cause=(
                "Other `files` shift a ratio by under twice the MC noise of that shift, and the noise alone would add "
                "30% to the ratio's error. The systematic then mostly measures the size of the samples."
            ),
            remedy="Use larger samples.",
        ),
        WarningCode(
            code="constrained_on_noise",
            cause=(
                "Replicas or a table's errors are profiled whole. Their shift is so rough along a binned selection "
                "that the fit constrains it on the MC's noise, which makes an error 10% too small."
            ),
            remedy="Use fewer bins, or more MC. Replicas may also be given `profile: false`.",
        ),
        WarningCode(
            code="shift_noise_not_counted",
            cause=(
                "A fit may constrain a systematic whose noise the counts lack, as those of formats 1 and 2 do, and "
                "those made with one selection a measured mode. Its sides are then taken for independent samples, "
                "which overstates the noise."
            ),
            remedy="Count again.",
        ),
        WarningCode(
            code="replicas_off_centre",
            cause=(
                "The mean of a systematic's replicas is over half a ratio's error from the nominal result, and further "
                "than their scatter explains."
            ),
            remedy=(
                "Each replica takes the place of the nominal weight or scale factor, so give it all of that one's "
                "other factors."
            ),
        ),
        WarningCode(
            code="redundancy_broken",
            cause=(
                "Some selections follow from one another, but not under a variation. Its shift then depends on their "
                "order."
            ),
            remedy="Drop the redundant selections.",
        ),
    ],
    "The solution": [
        WarningCode(
            code="nearly_singular",
            cause=(
                "The efficiency matrix is [under 10 sigma from singular](method.md#reliability), because modes are "
                "alike or an efficiency is too uncertain. The linear errors of the modes that it names are unreliable."
            ),
            remedy="Quote the intervals of the toys, or of the likelihood. More MC helps too.",
        ),
        WarningCode(
            code="failed_toys",
            cause="Some toys have no solution, and are left out of the toys' summary.",
            remedy=(
                "Compare `toys.failed` with `toys.count`. If it is more than a small share, do not trust the tails of "
                "their intervals."
            ),
        ),
        WarningCode(
            code="unphysical_ratio",
            cause="A ratio is more than 2 sigma outside [0, 1]. A ratio to a reference mode may exceed 1.",
            remedy="Check the normalisation and the backgrounds.",
        ),
        WarningCode(
            code="poor_fit",
            cause=(
                "The selections disagree with one another, or a likelihood wants a ratio below 0: the fit's p-value, "
                "with all errors, is under 0.001."
            ),
            remedy="Check the MC and the backgrounds.",
        ),
        WarningCode(
            code="periods_disagree",
            cause="The p-value between the periods is under 0.001. Until accepted, it takes the place of `poor_fit`.",
            remedy="Compare the periods' own results, and check each one's MC and normalisation.",
        ),
        WarningCode(
            code="periods_assumed_independent",
            cause=(
                "Two periods may share events, and are taken to share none. They read different trees or histograms of "
                "one file; or they have different `cut`s in counts of format 2; or they were filled from arrays, with "
                "different expressions and the same `files`, the same totals or different `cut`s."
            ),
            remedy=(
                "Count their files together, from one tree, so that what they share is measured. If they share no "
                "event, accept this code."
            ),
        ),
        WarningCode(
            code="periods_assumed_correlated",
            cause=(
                "Two periods give the same events of the MC or of a background different weights, in counts that do "
                "not hold their covariance: those of `fill`, or of format 2. They are taken to be fully correlated."
            ),
            remedy="Count their files together with `taubr count` or `taubr run`.",
        ),
        WarningCode(
            code="shared_data_ignored",
            cause=(
                "Two periods share data events, which correlates a count of one with a count of the other by over 10%, "
                "and `correlations: none` leaves that out."
            ),
            remedy="Remove `correlations: none`.",
        ),
        WarningCode(
            code="likelihood_more_precise",
            cause=(
                "The likelihood would shrink an error by a fifth or more, as the selections can constrain the scales "
                "and systematics."
            ),
            remedy="Set `fit: likelihood`, unless you do not want the data to constrain those.",
        ),
        WarningCode(
            code="derived_not_finite",
            cause="A derived quantity has no finite value or error at the measured ratios.",
            remedy="Check its expression for a division by zero, or the root or logarithm of a negative number.",
        ),
        WarningCode(
            code="derived_nonlinear",
            cause=(
                "One sigma away, a derived quantity departs from linear by over a quarter of its error, as when a "
                "denominator is near zero. Its error is unreliable."
            ),
            remedy="Quote the ratios themselves, or a form that is nearer to linear, such as the inverse.",
        ),
    ],
    "Cross-checks, scans and closure": [
        WarningCode(
            code="cross_check_failed",
            cause=(
                "A [cross-check](looking.md#cross-checks) differs from the nominal result with a p-value under 0.001."
            ),
            remedy="Plot the quantity that it changes, which the MC or a background does not describe.",
        ),
        WarningCode(
            code="cross_check_no_effect",
            cause="A cross-check changes no ratio in any way, so it checks nothing.",
            remedy="Check its expressions.",
        ),
        WarningCode(
            code="cross_check_unsolved",
            cause="A cross-check has no solution, as when it empties a selection. The nominal result stands.",
            remedy="Follow the error that the warning quotes, or make a smaller change.",
        ),
        WarningCode(
            code="scan_value_unsolved",
            cause="The analysis has no solution at one value of a scan.",
            remedy="Follow the error that the warning quotes, or leave that value out.",
        ),
        WarningCode(
            code="closure_failed",
            cause="A p-value of the [closure test](method.md#closure) is under 0.001.",
            remedy=(
                "Look at which modes have large pulls. If the selections need a tag or a veto on the other tau, set "
                "`pairs`."
            ),
        ),
    ],
}

CODES: dict[str, WarningCode] = {entry.code: entry for entries in TOPICS.values() for entry in entries}
