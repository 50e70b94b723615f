"""The power delay profile: paths, diffuse shapes, and the aliases that pilots leave."""
