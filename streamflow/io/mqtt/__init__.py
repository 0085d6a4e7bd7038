"""MQTT: addresses, payloads, connections that heal themselves, and a broker for demonstrations and tests."""

__all__: list[str] = []
