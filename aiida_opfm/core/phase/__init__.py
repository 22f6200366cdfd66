"""The rules that lead from the evidence to a phase."""
