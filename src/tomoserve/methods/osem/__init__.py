"""Ordered-subset expectation maximisation."""
