"""Files, and the fingerprints that tie a stored file to the call that wrote it."""
