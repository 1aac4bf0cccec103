# The farm's stand-in devices. Copy this, farm_devices.py and sunspec_device.py beside the compose file.
services:
  farm-devices:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on: [anchor]
    entrypoint: [python, /devices/farm_devices.py, --host, 0.0.0.0]
    stop_signal: SIGINT
    volumes: [./farm_devices.py:/devices/farm_devices.py:ro, ./sunspec_device.py:/devices/sunspec_device.py:ro]
