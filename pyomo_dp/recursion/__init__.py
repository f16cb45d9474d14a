"""Apply Bellman operators to nodes, stage after stage. Nothing here knows any solver."""
