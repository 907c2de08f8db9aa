"""What the tests of replication and of Sentinel share."""
