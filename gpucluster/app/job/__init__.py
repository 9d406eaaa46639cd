"""A job: its options, what it holds while it runs, and its input as prepared items."""
