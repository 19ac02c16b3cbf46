"""A plugin for tomoserve. Keep this file empty, since the API imports it."""
