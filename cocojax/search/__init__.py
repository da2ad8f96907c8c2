"""Searches by gradient: for the adversary that hurts most, and the policy that copes best."""
