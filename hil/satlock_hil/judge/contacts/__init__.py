"""The checks that depend on contacts and timelines."""
