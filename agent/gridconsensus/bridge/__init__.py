"""The equipment behind a bus: Modbus and MQTT devices that take its setpoints and give its measurements."""
