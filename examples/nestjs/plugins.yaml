plugins:
  - name: greeter
    module: ../greeter.mjs
