"""From a block of samples to a lock on the pilot, or to a refusal with its reason."""
