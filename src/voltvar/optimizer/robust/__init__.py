"""Fixed settings that hold when the model is wrong: designed and judged in imagined worlds."""
