import { existsSync, readdirSync, readFileSync } from 'node:fs';
import net from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { launch } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { requestText, startRender, statusesIn, UPGRADE, until } from '../support/http.ts';
import { oddRequest } from '../support/odd-requests.ts';
import { anyText } from '../support/scene.ts';
import { httpdText } from '../support/site.ts';

const VIRTUAL_HOST = `DispatcherKeepAliveTimeout 0
<VirtualHost *:80>
  ServerName a
  DocumentRoot \${FOLDER}/files
  DispatcherPassError 1
  ErrorDocument 404 /missing.html
  RewriteEngine On
  RewriteRule ^/short/(.*)$ /content/$1 [PT]
  RewriteRule ^/old$ /new [R=301,L]
  ProxyPass /proxied/ http://127.0.0.1:\${PORT}/
  Header set X-Probe yes "expr=%{HTTP:X-Long} =~ /^(?!y).*x.*x.*x.*z$/"
  CustomLog \${FOLDER}/access.log combined "expr=%{HTTP:X-Long} !~ /^(?!y).*x.*x.*x.*z$/"
  AddOutputFilterByType DEFLATE text/html
  <Location />
    Options +Includes
    AddOutputFilter INCLUDES .shtml
  </Location>
  <Location /static.txt>
    SetHandler default-handler
  </Location>
</VirtualHost>`;
const PATHS = [
  '/a.html',
  '/short/b.html',
  '/old',
  '/large.bin',
  '/live?a',
  '/proxied/x',
  '/page.shtml',
  '/static.txt',
  '/secret',
  '/chat',
  '/broken',
];

function answer({ url }, response) {
  if (url === '/broken') return response.write('half', () => response.destroy()) || true;
  response.setHeader('Content-Type', 'text/html');
  if (url === '/page.shtml')
    return response.end('a<!--#include virtual="/large.bin" --><!--#include virtual="/live?b" -->');
  return url === '/large.bin' && response.end('x'.repeat(2_200_000));
}

test.runIf(existsSync('/proc/self/fd'))(
  'thousands of odd requests through a virtual host end no process and leak no descriptor',
  { timeout: 180_000 },
  async () => {
    const render = await startRender(answer);
    render.server.on('upgrade', ({ url }, socket) => {
      socket
        .on('error', () => {})
        .on('end', () => socket.end())
        .resume();
      if (url === '/chat') socket.write('HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n');
      else socket.end('HTTP/1.1 404 No\r\nContent-Length: 0\r\n\r\n');
    });
    const farm = '/filter { { /type "allow" /url "*" } { /type "deny" /url "/secret*" } }';
    const folder = folderWith({
      'httpd.conf': httpdText(VIRTUAL_HOST),
      'dispatcher.any': anyText({ ports: [render.port], farm }),
      'files/static.txt': 'text',
    });
    const it = await launch(['serve', `${folder}/httpd.conf`, '--workers', '1'], {
      env: { PORT: `${render.port}`, FOLDER: folder },
    });
    const workerOf = () => readFileSync(`/proc/${it.child.pid}/task/${it.child.pid}/children`, 'utf8').trim();
    const worker = workerOf();
    const descriptors = () => readdirSync(`/proc/${worker}/fd`).length;
    await it.get('/a.html');
    const atStart = descriptors();

    const request = fc.oneof(
      { weight: 5, arbitrary: oddRequest(PATHS) },
      fc.constantFrom(...PATHS, '//%ff@x/../a.html').map((path) => requestText(path, UPGRADE)),
    );
    const visit = fc.tuple(
      fc.array(request, { minLength: 1, maxLength: 4 }),
      fc.constantFrom('end', 'end', 'end', 'reset', 'cut'),
    );
    const visits = fc.sample(visit, { seed: 11, numRuns: 1600 });
    const statuses = new Set();
    const play = ([requests, how]) =>
      new Promise((done) => {
        const socket = net
          .connect(it.port, '127.0.0.1')
          .on('error', () => {})
          .on('close', done);
        const text = requests.join('');
        socket.on('data', (bytes) => {
          for (const status of statusesIn(bytes.toString('latin1', 0, 2000))) statuses.add(status);
        });
        if (how === 'reset')
          socket.write(text, 'latin1', () => setImmediate(() => socket.destroyed || socket.resetAndDestroy()));
        else socket.end(how === 'cut' ? text.slice(0, text.length >> 1) : text, 'latin1');
      });
    await Promise.all(
      Array.from({ length: 8 }, async () => {
        while (visits.length > 0) await play(visits.pop());
      }),
    );

    expect([...statuses]).toEqual(expect.arrayContaining([101, 200, 206, 301, 304, 400, 404, 417, 500, 505]));
    await until(() => descriptors() <= atStart);
    expect([
      workerOf(),
      (await it.get('/a.html')).status,
      it.output().match(/.*(not caught|connection from .* failed).*/)?.[0],
    ]).toEqual([worker, 200, undefined]);
    expect(render.urls().filter((url) => url.startsWith('/secret'))).toEqual([]);
  },
);
