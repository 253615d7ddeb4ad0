"""The first job: the user's arguments become a checked `Problem`, with what probing found."""
