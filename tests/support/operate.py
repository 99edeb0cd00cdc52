"""The whole service with its status server, and a webhook receiver, all on loopback."""

import http.client
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client.parser import text_string_to_metric_families

from support.live import Site
from support.markets import rule_set
from support.wire import free_port, wait_for
from tailedge._live.serve import serve
from tailedge.research.rules.rule_set import Rule

RULES = rule_set(Rule("zn", "down", -0.02, "fu", -1, gain_bps=12.5))


def fetch(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def metrics(site):
    families = text_string_to_metric_families(site.get("/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


class WatchedSite(Site):
    def __init__(self, folder, live=None, **sections):
        self.port = free_port()
        live = {"status": f"127.0.0.1:{self.port}", "deadline": "200ms", **(live or {})}
        super().__init__(folder, live=live, **sections)

    def get(self, path):
        return fetch(self.port, path)

    def shown(self):
        return json.loads(self.get("/status.json")[1])

    @contextmanager
    def serving(self, rules=RULES):
        stop, starts = threading.Event(), len(self.events("start"))
        thread = threading.Thread(target=lambda: serve(self.config, rules=rules, stopped=stop.is_set))
        thread.start()
        try:
            wait_for(lambda: len(self.events("start")) > starts or not thread.is_alive())
            yield self
        finally:
            stop.set()
            thread.join()


@contextmanager
def webhook_receiver(*answers):
    """Answers with each (status, body, *headers) in turn and then 200; "hang" never does. Keeps `.posts`."""
    answers, release = list(answers), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.posts.append((self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
            answer = answers.pop(0) if answers else (200, b"{}")
            if answer == "hang":
                release.wait()
                return
            self.send_response(answer[0])
            for header in answer[2:]:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer[1])

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.url = [], f"http://127.0.0.1:{server.server_port}/hook?access_token=s3cret"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            release.set()
            server.shutdown()
