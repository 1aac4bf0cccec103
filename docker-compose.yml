# Written by `gridconsensus compose`. Nothing restarts by itself: a killed agent stays dead until started.
# `anchor` only sleeps. It builds the image for all, and what `run tool` starts ends with it, so `down` stops that too.
services:
  broker:
    image: eclipse-mosquitto:2
    ports:
    - 127.0.0.1:${GRIDCONSENSUS_MQTT_PORT:-1883}:1883
    volumes:
    - ./broker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
  anchor:
    build: .
    image: gridconsensus:0.1.0
    pull_policy: never
    entrypoint:
    - sleep
    - infinity
    stop_signal: SIGKILL
    network_mode: none
  plant:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - plant
    - --algorithm
    - offer-consensus
    - case6ww
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
  bus-1:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - agent
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"1","neighbours":["2","4","5"],"units":[{"id":"1","bus":"1","p_min_mw":50.0,"p_max_mw":200.0,"c2":0.00533,"c1":11.669,"c0":213.1,"p_mw":0.0,"v_pu":1.05,"q_min_mvar":-100.0,"q_max_mvar":100.0}]}'
  bus-2:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - agent
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"2","neighbours":["1","3","4","5","6"],"units":[{"id":"2","bus":"2","p_min_mw":37.5,"p_max_mw":150.0,"c2":0.00889,"c1":10.333,"c0":200.0,"p_mw":50.0,"v_pu":1.05,"q_min_mvar":-100.0,"q_max_mvar":100.0}]}'
  bus-3:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - agent
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"3","neighbours":["2","5","6"],"units":[{"id":"3","bus":"3","p_min_mw":45.0,"p_max_mw":180.0,"c2":0.00741,"c1":10.833,"c0":240.0,"p_mw":60.0,"v_pu":1.07,"q_min_mvar":-100.0,"q_max_mvar":100.0}]}'
  bus-4:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - agent
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"4","neighbours":["1","2","5"]}'
  bus-5:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - agent
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"5","neighbours":["1","2","3","4","6"]}'
  bus-6:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - agent
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"6","neighbours":["2","3","5"]}'
  dashboard:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - dashboard
    - --host
    - 0.0.0.0
    - --port
    - '8080'
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_DASHBOARD_TOKEN: ${GRIDCONSENSUS_DASHBOARD_TOKEN:-}
    ports:
    - 127.0.0.1:${GRIDCONSENSUS_DASHBOARD_PORT:-8080}:8080
  tool:
    image: gridconsensus:0.1.0
    pull_policy: never
    depends_on:
    - anchor
    command:
    - --help
    environment:
      GRIDCONSENSUS_BROKER: mqtt://broker
      GRIDCONSENSUS_AGENT: '{"bus":"new"}'
    pid: service:anchor
    profiles:
    - tool
