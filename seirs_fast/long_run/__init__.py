"""What happens when the disease stays: orbits, their branches, diagrams and Lyapunov exponents.

A `course` is a candidate for an orbit, on the thresholds' grid. `guesses` takes one from a run,
`newton` corrects it `step` by step, and `spectrum` gives its exponents, less those that
`bookkeeping` knows. `tracing` follows it through a parameter, and `junctions` changes branch.

`diagram` and `lyapunov` need no orbit. They run the kernel: on the model, and on its `variational`
equations, with any `dates` that tracing could not foresee. `lasting` picks such a run's books.
"""
