"""From measurements to coordinates: missing values, counts, variable features, batches, components."""
