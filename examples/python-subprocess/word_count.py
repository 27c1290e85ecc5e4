"""A whole stdio plugin: one JSON object a line in, and one out."""

import json
import sys


def answer(request):
    if request["method"] == "info":
        return {"result": {"name": "word-count", "version": "1.0.0"}}
    if request["method"] == "health":
        return {"result": {"status": "healthy"}}
    text = request["payload"].get("text")
    if not isinstance(text, str):
        return {"error": "text is missing", "error_code": "NO_TEXT"}
    return {"result": {"words": len(text.split())}}


for line in sys.stdin.buffer:
    request = json.loads(line)
    print(json.dumps({"id": request["id"], **answer(request)}), flush=True)
