"""Reports: each is one HTML file that needs no network, with its tables as CSV beside it."""
