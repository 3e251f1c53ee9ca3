"""The paper's route, made fast and checked: the recurrence, the roots and the residues."""
