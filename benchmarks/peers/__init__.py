"""The other solvers, each written as an expert would write it for these two workloads."""
