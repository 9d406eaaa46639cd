"""The result folder: its lock, its tables and its exports."""
