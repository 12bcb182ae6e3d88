"""The package, on the peers' workloads."""

import seirs_fast as sf


def histories(workload, factors):
    history = sf.example(workload.example).history
    return sf.Histories.scaled(history, {name: factors[:, "SEIR".index(name)] for name in history})


def run(workload, factors, outputs=False, **options):
    """Everything is counted: making the histories, choosing the steps, and the summaries."""
    options = {"threads": 1, "t_eval": workload.times if outputs else None, **options}
    return sf.monte_carlo(
        sf.example(workload.example).model,
        histories(workload, factors),
        workload.times[-1],
        **options,
    )
