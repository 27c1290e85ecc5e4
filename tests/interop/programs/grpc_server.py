"""plugin.PluginService and standard health on grpcio. Messages are short, so coded by hand."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def execute(message, context):
    request = json.loads(message[2 : 2 + message[1]])
    if request == "missing":
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
    if request == "raise":
        raise ValueError("unexpected")
    metadata = dict(context.invocation_metadata())
    reply = json.dumps([request, metadata["x-request-id"], 0 < context.time_remaining() < 61])
    return bytes([10, len(reply)]) + reply.encode()


def service(name, method, handler):
    handlers = {method: grpc.unary_unary_rpc_method_handler(handler)}
    return grpc.method_handlers_generic_handler(name, handlers)


server = grpc.server(
    ThreadPoolExecutor(4),
    [
        service("plugin.PluginService", "Execute", execute),
        service("grpc.health.v1.Health", "Check", lambda message, context: bytes([8, 1])),
    ],
)
if len(sys.argv) > 1:
    cert, key, ca = (pem.encode() for pem in json.loads(sys.argv[1]))
    port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, cert)], ca, True))
else:
    port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(f"port {port}.", flush=True)
server.wait_for_termination()
