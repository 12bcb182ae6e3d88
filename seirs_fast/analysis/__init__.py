"""The infection-free orbit, R0, critical values and sweeps.

`linearise` differentiates a `declaration`, and `collocation` turns linear equations into a matrix
on a `grid` over one `cycle`. On those stand `orbit`, which is Newton's method for any periodic
orbit, and `floquet`, which finds a dominant exponent. `free_state` chooses the infection-free
orbit, `stability` splits the infection into blocks, and `block` finds each one's R0.

All of it works on `variants` of a model at once, along an axis over the members. Where members need
different treatment, `shared` raises `Unlike`, and the caller starts again with each kind.
"""
