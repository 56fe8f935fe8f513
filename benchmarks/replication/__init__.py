"""The simulation tables of the five papers, ours beside the published figures."""
