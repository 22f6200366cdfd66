"""Headless Chromium, driven through the pipe of its DevTools protocol."""

import json
import os
import select
import shutil
import subprocess

from tests.support import needs

_FLAGS = (
    *(
        '--headless',
        '--disable-gpu',
        '--enable-unsafe-swiftshader',
        '--disable-quic',
        '--no-first-run',
        '--disable-background-networking',
    ),
    *('--disable-component-update', '--disable-sync', '--disable-dev-shm-usage', '--remote-debugging-pipe'),
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
)


class Browser:
    """One tab, with the requests and the complaints of the page that is open in it."""

    def __init__(self, folder):
        program = shutil.which('chromium') or shutil.which('chromium-browser') or shutil.which('google-chrome')
        needs(program, 'Chromium')
        command = [program, *_FLAGS, f'--user-data-dir={folder}', *(['--no-sandbox'] if os.geteuid() == 0 else [])]
        self.process = subprocess.Popen(
            ['sh', '-c', 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', 'sh', *command],  # It talks on 3 and 4.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        self.pending, self.events, self.calls, self.session = b'', [], 0, {}
        target = self.call('Target.createTarget', url='about:blank')
        self.session = self.call('Target.attachToTarget', flatten=True, **target)
        for domain in ('Page', 'Runtime', 'Log', 'Network'):
            self.call(f'{domain}.enable')

    def close(self):
        self.process.stdin.close()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()

    def receive(self):
        while b'\0' not in self.pending:
            assert select.select([self.process.stdout], [], [], 300)[0], 'Chromium does not answer'
            piece = self.process.stdout.read(1 << 20)
            assert piece, 'Chromium has ended'
            self.pending += piece
        text, _, self.pending = self.pending.partition(b'\0')
        if 'method' in (message := json.loads(text)):
            self.events.append(message)
        return message

    def call(self, method, **params):
        self.calls += 1
        request = {'id': self.calls, 'method': method, 'params': params, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b'\0')
        while (message := self.receive()).get('id') != self.calls:
            pass
        assert 'error' not in message, message
        return message['result']

    def open(self, path, width=1280, scripts=True):
        self.call('Emulation.setDeviceMetricsOverride', width=width, height=900, deviceScaleFactor=1, mobile=False)
        self.call('Emulation.setScriptExecutionDisabled', value=not scripts)
        self.events.clear()
        self.call('Page.navigate', url=path.as_uri())
        while not self.seen('Page.loadEventFired'):
            self.receive()

    def seen(self, *methods):
        return [event['params'] for event in self.events if event['method'] in methods]

    def evaluate(self, expression):
        answer = self.call('Runtime.evaluate', expression=expression, returnByValue=True, awaitPromise=True)
        assert 'exceptionDetails' not in answer, answer
        return answer['result'].get('value')

    def texts(self, selector):
        """Return the text of the elements that can be seen."""
        found = f'[...document.querySelectorAll({json.dumps(selector)})]'
        return self.evaluate(f'{found}.filter(one => one.checkVisibility()).map(one => one.textContent)')

    def click(self, selector):
        self.evaluate(f'document.querySelector({json.dumps(selector)}).click()')

    def enter(self, name, value):
        field = f'document.getElementById({json.dumps(name)})'
        self.evaluate(
            f'{field}.value = {json.dumps(value)}; {field}.dispatchEvent(new Event("input", {{bubbles: true}}))'
        )

    def check(self):
        """Fail on a message in the console, a request for anything but the file, or a picture that does not show."""
        assert self.evaluate('[...document.images].every(image => image.naturalWidth > 0)')
        complaints = self.seen('Log.entryAdded', 'Runtime.exceptionThrown', 'Runtime.consoleAPICalled')
        # With no GPU, the driver remarks on the time that it takes to copy a canvas.
        assert not [one for one in complaints if 'GPU stall' not in str(one)], complaints
        addresses = [one['request']['url'] for one in self.seen('Network.requestWillBeSent')]
        assert [address[:5] for address in addresses if not address.startswith('data:')] == ['file:']
        assert self.evaluate('document.documentElement.scrollWidth <= innerWidth')
