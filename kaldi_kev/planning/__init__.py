"""What a recipe step decides before its first job: what fits, what is usable, how jobs split, where to resume."""
