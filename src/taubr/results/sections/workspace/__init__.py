"""The model as a HistFactory workspace, and what that form cannot carry.

layout        which rows are bins, and the parameters' units
workspace     HistFactory's model as arrays
building      an analysis -> a workspace, in steps that each carry more of its errors
correlated    the step for samples whose errors are correlated between bins
own_fit       the values and errors that a workspace implies, without pyhf
histfactory   a workspace -> JSON
omissions     what HistFactory has no form for
differences   where the workspace's own fit differs from the result, and the likely cause
"""
