"""The request generator and the reply comparison that test_differential.py uses."""
