"""A small Hub on loopback, and the real client in a fresh process that asks it."""

import hashlib
import json
import os
import re
import subprocess
import sys
from http.server import BaseHTTPRequestHandler
from urllib.parse import unquote, urlparse

from handmade import COMMAND

COMMIT = "a" * 40


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        path = unquote(urlparse(self.path).path)
        others = getattr(self.server, "repositories", {})
        files = next((own for name, own in others.items() if f"/{name}/" in f"{path}/"), None)
        files = files or self.server.files
        self.server.tokens = [*getattr(self.server, "tokens", []), self.headers["Authorization"]]
        for place, failures in getattr(self.server, "failures", {}).items():
            if re.search(place, path) and (failure := next(failures, None)):
                return self.fail(failure)
        if "/org/gated/resolve/" in path:
            return self.answer(403, b"", {"X-Error-Code": "GatedRepo"})
        if "/org/model" not in path and "/org/gated" not in path:
            return self.answer(404, b"", {"X-Error-Code": "RepoNotFound"})
        if path.endswith("/revision/typo") or "/resolve/typo/" in path:
            return self.answer(404, b"", {"X-Error-Code": "RevisionNotFound"})
        if "/tree/" in path:
            tree = [
                {"type": "file", "path": name, "size": len(data), "oid": digest(data)}
                for name, data in files.items()
            ]
            return self.answer(200, json.dumps(tree).encode())
        if path.startswith("/api/"):
            info = {"id": "org/model", "sha": COMMIT, "siblings": [{"rfilename": n} for n in files]}
            return self.answer(200, json.dumps(info).encode())
        name = path.split("/", 5)[5]
        if name not in files:
            return self.answer(404, b"", {"X-Error-Code": "EntryNotFound"})
        data = files[name]
        headers = {"ETag": digest(files[name]), "X-Repo-Commit": COMMIT}
        if span := self.headers.get("Range"):
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            return self.answer(206, data[first : last + 1], headers)
        if self.command == "GET":
            self.server.downloaded.add(name)
        return self.answer(200, data, headers)

    def fail(self, failure):
        """Refuse with a status and headers, drop the connection, or stall until the client does."""
        if failure == "stall":
            self.rfile.read(1)
        elif failure != "drop":
            self.answer(failure[0], b"", failure[1])

    def answer(self, status, body, headers=None):
        self.send_response(status)
        for key, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(key, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


def digest(data):
    return hashlib.sha1(data).hexdigest()


def run(tmp_path, port, model, *flags, **variables):
    arguments = ["quantize", model, "out", "--calibration=none", "--workers=1", *flags]
    return run_command(tmp_path, port, *arguments, **variables)


def run_python(tmp_path, port, code, **variables):
    return run_command(tmp_path, port, code, program=[sys.executable, "-c"], **variables)


def run_command(tmp_path, port, *arguments, program=COMMAND, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("HF_")} | variables
    environment |= {"HF_ENDPOINT": f"http://127.0.0.1:{port}", "HF_HOME": str(tmp_path / "home")}
    command = [*program, *arguments]
    return subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)


def quantize_each(hub, tmp_path, *calls, before="", **variables):
    """For each call's arguments, the refusal or "done", and the pauses, which take no time."""
    code = f"""
import json, time
from anyprec_quant import AnyprecError, quantize
{before}
for model, output, options in {calls!r}:
    pauses = []
    time.sleep = pauses.append
    try:
        quantize(model, output, **({{"calibration": "none", "workers": 1}} | options))
        print(json.dumps(["done", pauses]))
    except AnyprecError as error:
        print(json.dumps([str(error), pauses]))
"""
    result = run_python(tmp_path, hub.server_port, code, **variables)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]
