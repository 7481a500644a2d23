"""The default algorithm beside other solvers, on suites that others made."""
