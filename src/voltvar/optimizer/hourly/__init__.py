"""The paper's chance-constrained design of the gains, for one period at a time."""
