"""The model's elements that draw or give power, and what is honoured of each."""
