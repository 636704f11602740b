"""The subgroup statistics, as pure NumPy on per-cell moments.

Every array has a leading batch axis, so one kernel serves a real trial (a batch of one), the
bootstrap and the simulator. Shapes are (batch, subgroup) or (batch, subgroup, arm), with control
before treated. A batch axis of length one broadcasts.

Large batches are kept in Fortran order. The batch is then the inner loop, and sums over two arms
or a few subgroups cost no more than an addition.
"""
