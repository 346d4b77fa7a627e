"""The recipe steps' judgement: what fits, what is usable, how jobs split, where to resume, and what to say."""
