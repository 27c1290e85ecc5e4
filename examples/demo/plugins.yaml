default_circuit_breaker:
  recovery_timeout: 1s

default_health_check:
  interval: 500ms

plugins:
  - name: http
    endpoint: ${DEMO_HTTP}
    idempotent: true
  - name: grpc
    endpoint: ${DEMO_GRPC}
  - name: unix
    endpoint: ${DEMO_UNIX}
  - name: exec
    executable: ${DEMO_PLUGIN}
    idempotent: true
    env: { EDITION: first }
