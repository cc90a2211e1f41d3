"""Small random missions, each drawn from one seed, and the checks that every one must pass.

`features.py` is the table of what a seed can draw, and every new feature of SATLOCK joins it.
`make test` flies a few missions, and `make soak ARGS=generated` flies hundreds.
"""
