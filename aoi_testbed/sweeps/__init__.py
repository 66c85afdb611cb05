"""Sweeps: many runs with no network, compiled where possible and spread over workers."""
