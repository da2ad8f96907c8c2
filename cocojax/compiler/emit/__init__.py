"""Emits passes as LLVM assembly. Loops, sums and addresses are lowered here for every target."""
