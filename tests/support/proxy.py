"""A loopback proxy, for HTTP and SOCKS5, that passes everything to one loopback server."""

import select
import socket
import threading
from contextlib import contextmanager, suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from urllib.parse import urlsplit


@contextmanager
def proxy_to(url):
    """Keeps what its clients send in `.heard`. It answers CONNECT with 407, since the server has no TLS."""

    class Handler(BaseRequestHandler):
        def handle(self):
            client, first = self.request, self.request.recv(8, socket.MSG_PEEK)
            if first == b"CONNECT ":
                server.heard += client.recv(4096)
                client.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
                return
            if first[:1] == b"\5":
                for answer in (b"\5\0", b"\5\0\0\1\x7f\0\0\1\0\0"):
                    client.recv(4096)
                    client.sendall(answer)
            with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as far, suppress(OSError):
                while data := (ready := select.select([client, far], [], [])[0][0]).recv(65536):
                    if ready is client:
                        server.heard += data
                    (far if ready is client else client).sendall(data)

    with ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.heard = True, bytearray()
        server.address = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            server.shutdown()
