"""The equipment behind a bus: Modbus devices that take its setpoints and give its measurements."""
