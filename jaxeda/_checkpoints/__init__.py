"""Saving the runs of a job as they go, and resuming them only in a call for the same problem.

The files' formats belong to `_storage`.
"""
