"""Our own regressors, as array code that fits many groups of rows at once.

A kernel takes a numeric matrix, a target, and groups of row positions: the folds and arms of a
cross-fit. It returns one fitted form for each group. None depends on the outcome's units.
"""
