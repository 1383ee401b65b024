"""Pictures of pilots, searches, tracks and experiments."""
