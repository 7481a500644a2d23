"""What an algorithm is, and the bookkeeping of a run."""
