"""The expected counts as a function of the parameters, with every source of error.

model.py               the expected counts N * eps @ B + backgrounds, and their derivatives
efficiency.py          eps = n_ij / N_j as a constant matrix
pairs.py               eps(B), where it depends on the other tau's decay
mc_covariance.py       the covariance of eps from the size of the MC
mc_links.py            the same between periods whose MC has events in common
data_covariance.py     the covariance that the data are predicted to have
shared_data.py         the same between periods whose data have events in common
error_sources.py       the one list of the sources of error
components.py          the model taken apart by mode and background
noisy_templates.py  each sample's templates with their covariance, for the fits' second-order terms
shift_noise.py         the noise of a systematic's shift, from the size of the samples
shift_shapes.py        the part of one shift that stands out from that noise
shift_sizes.py         the same for the differences in its overall size between periods
significant_shifts.py  that part of every template's shift, which is what a fit may constrain
profiled_shifts.py     the same as shifts of the counts, for the default fit's weights
templates.py           the components with their errors, for the likelihood and for HistFactory
event_scatter.py    a bound on that noise for replicas and tables
building/              a config and its counts -> all of the above
"""
