default_connection:
  request_timeout: 5s

plugins:
  - name: greeter
    module: ../greeter.mjs
    workers: 2
    idempotent: true
