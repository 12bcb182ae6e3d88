"""RK4 with a Hermite history in JAX: jit, vmap and scan, in double precision."""

import functools
import os

os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false --xla_cpu_prefer_vector_width=512"
)

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def solver(workload):
    rates, theta, back = workload.rates, workload.theta, workload.legs_in_delay

    def member(n, shape, start, amplitude):
        h = workload.leg / n

        def moved(y, by, k):
            return tuple(value + by * rate for value, rate in zip(y, k, strict=True))

        def step(y, delayed):
            a = rates(*y, delayed[0])
            b = rates(*moved(y, h / 2, a), delayed[1])
            c = rates(*moved(y, h / 2, b), delayed[1])
            d = rates(*moved(y, h, c), delayed[2])
            total = [p + 2 * (q + r) + s for p, q, r, s in zip(a, b, c, d, strict=True)]
            return moved(y, h / 6, total), (workload.channel(*y), workload.slope(*y, a))

        def leg(carry, _):
            y, ((ends, middles), *later) = carry
            y, (values, slopes) = jax.lax.scan(step, y, (ends[:-1], middles, ends[1:]))
            values = jnp.append(values, workload.channel(*y))
            slopes = jnp.append(slopes, workload.slope(*y, rates(*y, ends[-1])))
            middles = (values[:-1] + values[1:]) / 2 + h / 8 * (slopes[:-1] - slopes[1:])
            return (y, (*later, (values, middles))), None

        def period(carry, _):
            if workload.legs_in_period == 1:
                (y, ring), _ = leg(carry, None)
            else:
                (y, ring), _ = jax.lax.scan(leg, carry, length=workload.legs_in_period)
            return (((1 - theta) * y[0], y[1], y[2], y[3] + theta * y[0]), ring), jnp.stack(y)

        pasts = [amplitude * shape[2 * n * slot : 2 * n * (slot + 1) + 1] for slot in range(back)]
        ring = tuple((past[::2], past[1::2]) for past in pasts)
        return jax.lax.scan(period, (tuple(start), ring), length=workload.periods)[1]

    @functools.cache
    def compiled(steps):
        return jax.jit(jax.vmap(functools.partial(member, steps), (None, 0, 0)))

    def solve(factors, steps):
        start, amplitude, shape = workload.inputs(factors, steps)
        return np.asarray(compiled(steps)(shape, start, amplitude))

    return solve
