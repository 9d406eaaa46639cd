"""Text tables: encodings, dialects, cells, layout, rows and columns."""
