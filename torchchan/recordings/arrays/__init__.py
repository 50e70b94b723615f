"""Files of named arrays: lists them, and loads those that are to be tracked."""
