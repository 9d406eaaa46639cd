"""Where and how the stages of a fit run: retries, checkpoints and Dask."""
