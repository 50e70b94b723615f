"""The methods of published papers, each made of the shared filters."""
