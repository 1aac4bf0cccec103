# Two simulated devices for pv.toml and battery.toml. Copy this and sunspec_device.py beside the compose file.
x-device: &device
  image: gridconsensus:0.1.0
  pull_policy: never
  depends_on: [anchor]
  entrypoint: [python, /sunspec_device.py, --host, 0.0.0.0]
  stop_signal: SIGINT
  volumes: [./sunspec_device.py:/sunspec_device.py:ro]

services:
  pv-inverter:
    <<: *device
    command: [pv, --kw, "30"]
  battery-inverter:
    <<: *device
    command: [battery, --kw, "15", --kwh, "30"]
