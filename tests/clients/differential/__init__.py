"""The parts of the test that compares Larder with Redis."""
