"""The second look: search inside every cluster, in its own features, for small subclusters."""
