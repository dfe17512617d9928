"""The populations that come with gbflow."""
