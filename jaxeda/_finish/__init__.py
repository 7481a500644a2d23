"""What follows the search: last evaluations, the verdict on each run, and the `Result`.

`polish`, `reevaluation` and `fits` each take the queue of finished runs and change its records.
`result` makes the user's result of those, and `derivatives` says how that moves with the data.
"""
