"""The spread of a gauge, its minimisation and its defects."""
