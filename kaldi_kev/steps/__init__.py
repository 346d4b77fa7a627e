"""The recipe steps. Each is a script, with a module beside it that has its options, its stages and its outputs."""
