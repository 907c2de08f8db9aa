"""How test_parity.py finds the commands and options that one server has and another lacks."""
