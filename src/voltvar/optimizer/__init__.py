"""The chance-constrained design of the gains."""
