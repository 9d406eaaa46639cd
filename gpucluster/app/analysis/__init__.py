"""The pipeline from a job's input to its `Result`."""
