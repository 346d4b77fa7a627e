"""Reading a corpus as people keep it: who said what and when, and the features of its sound.

One rule holds throughout. Where a corpus has one ordinary meaning, take it. Where it has two, say in the
account which was taken, and name the option that gives the other. `options.py` has those options.
"""
