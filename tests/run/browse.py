"""browse.py chromium|firefox-esr PAGES

Has a headless browser, with its sandbox, open local pages in turn. Each is a site of its own, and so
gets a new process. Its script fills some memory, waits, and reports a checksum, which is compared
with one worked out here. Prints a line for each page. The profile goes in the current directory.
"""

import array
import http.server
import os
import queue
import signal
import subprocess
import sys
import threading
import urllib.parse
import zlib

WORDS = 1 << 21
ROWS = 50_000
PATIENCE_SECONDS = 120

PAGE = """<!doctype html><title>Page %(page)d</title><script>
const words = Uint32Array.from({length: %(words)d}, (_, i) => Math.imul(i + %(page)d, 2654435761));
const rows = Array.from({length: %(rows)d}, (_, i) => ({text: 'row ' + i * %(page)d}));
setTimeout(async () => {
  let low = 1, high = 0;
  const add = byte => { low = (low + byte) %% 65521; high = (high + low) %% 65521; };
  new Uint8Array(words.buffer).forEach(add);
  for (const row of rows) new TextEncoder().encode(row.text).forEach(add);
  const next = await (await fetch(`/result?page=%(page)d&sum=${high * 65536 + low}`)).text();
  if (next) location = next;
}, 500);
</script>"""

FIREFOX_PREFERENCES = {
    "app.update.enabled": "false",
    "browser.shell.checkDefaultBrowser": "false",
    "datareporting.policy.dataSubmissionEnabled": "false",
    "network.captive-portal-service.enabled": "false",
    "network.connectivity-service.enabled": "false",
    "network.manage-offline-status": "false",
    "toolkit.telemetry.enabled": "false",
}


def expected_sum(page):
    words = array.array("I", ((i + page) * 2654435761 & 0xFFFFFFFF for i in range(WORDS)))
    return zlib.adler32("".join(f"row {i * page}" for i in range(ROWS)).encode(), zlib.adler32(words))


def command_for(browser, url):
    os.makedirs("profile", exist_ok=True)
    if browser == "chromium":
        return [browser, "--headless", "--user-data-dir=profile", "--no-first-run", "--disable-gpu",
                "--disable-background-networking", "--disable-component-update", "--disable-sync",
                "--remote-debugging-port=0", url]
    with open("profile/user.js", "w", encoding="ascii") as file:
        file.writelines(f'user_pref("{name}", {on});\n' for name, on in FIREFOX_PREFERENCES.items())
    return [browser, "--headless", "--no-remote", "--profile", "profile", url]


def main():
    browser, pages = sys.argv[1], int(sys.argv[2])
    results = queue.Queue()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            url = urllib.parse.urlparse(self.path)
            query = {name: int(value) for name, value in urllib.parse.parse_qsl(url.query)}
            body = ""
            if url.path == "/page":
                body = PAGE % {"page": query["page"], "words": WORDS, "rows": ROWS}
            elif url.path == "/result":
                results.put((query["page"], query["sum"]))
                body = url_of(query["page"] + 1) if query["page"] < pages else ""
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def url_of(page):
        return f"http://site{page}.localhost:{server.server_port}/page?page={page}"

    # The browser must end with this script, even if that is killed.
    command = ["setpriv", "--pdeathsig", "KILL", *command_for(browser, url_of(1))]
    process = subprocess.Popen(command, env={**os.environ, "HOME": os.getcwd()},
                               stdin=subprocess.DEVNULL, stdout=sys.stderr, start_new_session=True)
    try:
        for page in range(1, pages + 1):
            expected = (page, expected_sum(page))
            verdict = "right" if results.get(timeout=PATIENCE_SECONDS) == expected else "wrong"
            print(f"page {page} is {verdict}", flush=True)
        # Whoever started this may want to look at the browser's processes first.
        sys.stdin.read()
        if process.poll() is not None:
            sys.exit(f"the browser has ended with {process.returncode}")
    finally:
        os.killpg(process.pid, signal.SIGKILL)


main()
