"""What a run returns: the `Result`, its findings and its exports."""
