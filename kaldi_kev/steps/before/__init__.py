"""What a step decides before its first job: what fits, what is usable, how jobs are divided, and where to resume."""
