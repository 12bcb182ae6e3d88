"""The infection-free orbit, R0, critical values and sweeps."""
