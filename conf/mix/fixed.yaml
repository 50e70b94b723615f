# The configured link and channel, as they are.
draws: 1
vary: {}
scenarios: {}
