"""Look again inside every cluster, with its own features and components."""
