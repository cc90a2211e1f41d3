"""The station process, which stands between one site's bridges and all its controllers."""
