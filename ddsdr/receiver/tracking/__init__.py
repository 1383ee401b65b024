"""The tracking channel, which stays on a pilot and acquires it again when it is lost."""
