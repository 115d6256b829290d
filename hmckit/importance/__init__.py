"""Hamiltonian importance sampling: pure functions, and `evidence`, which tunes and runs them."""

from hmckit.importance.estimate import Evidence, evidence
from hmckit.importance.trajectories import Draw, Model, Settings, all_lengths, random_length

__all__ = ["Draw", "Evidence", "Model", "Settings", "all_lengths", "evidence", "random_length"]
