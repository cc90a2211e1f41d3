"""Every rule for when stored key is paired, and for which demands."""
