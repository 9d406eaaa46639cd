"""The whole job, from a table to a Result, for Python and the command alike."""
