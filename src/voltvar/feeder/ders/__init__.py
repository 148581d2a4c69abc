"""The DERs: where they are, and their ratings."""
