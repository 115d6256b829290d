"""The host's part of an eager `sample`: its loop, its progress bar and its stored draws."""
