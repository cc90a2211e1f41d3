"""The checks that depend on slots and options."""
