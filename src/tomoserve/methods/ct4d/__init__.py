"""4D CT from a moving mesh."""
