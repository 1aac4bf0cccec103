"""The live dashboard: one more MQTT client, which serves what it sees as a web page."""
