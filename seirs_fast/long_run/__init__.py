"""What happens when the disease stays: orbits, their branches, diagrams and Lyapunov exponents.

A `course` is a candidate for an orbit, on the thresholds' grid. The `search` takes `guesses` from
a `run`, `newton` corrects each `step` by step, and `spectrum` gives its exponents, less those that
`bookkeeping` knows. That makes a `station`. `tracing` follows it through a parameter by its
`arclength`, `crossings` locates the points on the way, and `junctions` changes branch.

`diagram` and `lyapunov` need no orbit. They run the kernel: on the model, and on its `variational`
equations, with any `dates` that tracing could not foresee. `lasting` picks such a run's books.
"""
