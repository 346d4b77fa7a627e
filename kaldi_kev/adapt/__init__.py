"""A speaker being adapted to a system, with their statistics and the speaker space that guides them."""
