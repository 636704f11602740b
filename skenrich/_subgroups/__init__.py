"""The subgroup mode: a design weights labelled subgroups, and is analysed from their cells.

`policies` and `cells` are pure NumPy. Every array there has a leading batch axis, so one formula
serves a real trial (a batch of one), the bootstrap and the simulator. Shapes are (batch, subgroup) or
(batch, subgroup, arm), with control before treated. A batch axis of length one broadcasts.

Large batches are kept in Fortran order. The batch is then the inner loop, and sums over two arms
or a few subgroups cost no more than an addition.
"""
