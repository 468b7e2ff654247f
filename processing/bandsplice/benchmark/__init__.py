"""Every method on the same simulated sweeps: the tables and plots that the docs show."""
