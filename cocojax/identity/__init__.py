"""Whether two players are the same, for every compiled program and every stored file.

They are if they have the same `Structure` and the same `Code`. The values of their numbers are
arguments of a program, so they count only where results are stored.

The library's own classes and functions cannot change, so their structure is enough. Anything of a
user's may read a closure, a global or another module, so it is traced afresh in every call.
"""
