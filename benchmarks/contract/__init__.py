"""Schemathesis against the OpenAPI document of a real service."""
