"""What a tracker believes about a channel, and how it learns that from pilots."""
