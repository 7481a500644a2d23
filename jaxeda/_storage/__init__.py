"""Files, and the fingerprints by which a stored file knows its call."""
