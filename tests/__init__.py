"""A regular package, so that it is found before the stray `tests` that a dependency installs."""
