"""Connects a role's core to an MQTT server, with asyncio."""
