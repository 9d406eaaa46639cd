"""What a cluster means: its markers, its gene sets, the annotations that it follows, and doubts about it."""
