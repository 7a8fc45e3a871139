import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { requestText, until } from '../support/http.ts';
import { site } from '../support/site.ts';

/** This process is blocked meanwhile, so its server accepts the connection only after the reset. */
function sendAndReset(port: number, request: string) {
  const script = `const socket = require('node:net').connect(${port}, '127.0.0.1');
    socket.write(process.argv[1], () => socket.resetAndDestroy());`;
  execFileSync(process.execPath, ['--eval', script, request]);
}

const RULES = `<Location /require>
  <RequireAll>
    Require all granted
    Require not ip 127.0.0.1
  </RequireAll>
</Location>
<Location /deny>
  Deny from 127.0.0.1
</Location>`;
const CLIENTS = '/allowedClients { /0 { /type "allow" /glob "*" } /1 { /type "deny" /glob "127.0.0.1" } }';

test.each([
  ['Require not ip', '/require', {}],
  ['Deny from', '/deny', {}],
  ['/allowedClients', '/dispatcher/invalidate.cache', { 'CQ-Action': 'Delete', 'CQ-Handle': '/a' }],
])('a visitor whom %s denies does not get past it by resetting the connection', async (_, path, headers) => {
  const it = await site(RULES, { cache: CLIENTS, settings: { logLevel: 'debug' } });
  await it.get('/a.html');
  expect((await it.send(path, { method: 'POST', headers })).status).toBe(403);

  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  sendAndReset(it.port, requestText(`${path}?reset`, `${lines.join('')}Content-Length: 0\r\n`, 'POST'));
  await until(() => it.log.some((line) => line.includes('reset')));
  expect(it.log.filter((line) => line.includes('?reset'))).toEqual([]);
  expect((await it.get('/a.html')).info).toBe('cached');
  expect(it.render.urls()).toEqual(['/a.html']);
});
