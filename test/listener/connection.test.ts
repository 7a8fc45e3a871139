import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { CLOSE, connect, exchange, requestText, statusesIn, until } from '../support/http.ts';
import { ADMIN, scene } from '../support/scene.ts';

const post = (path: string, body: string, more = '') =>
  requestText(path, `${more}Content-Length: ${body.length}\r\n`, 'POST') + body;
const chunked = (path: string, body: string) =>
  `${requestText(path, 'Transfer-Encoding: chunked\r\n', 'POST')}${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`;
const LAST = requestText('/last', CLOSE);

test('hits, misses and uploads on one connection are answered in order, and each body arrives whole', async () => {
  const it = await scene();
  const [one, two] = [70_000, 300_000].map((size) => randomBytes(size / 2).toString('hex'));
  const text = await exchange(
    it.port,
    requestText('/a.html') + chunked('/one', one) + requestText('/a.html') + post('/two', two) + LAST,
  );
  expect(text.match(/\S+(?= v1)/g).map((found) => found.replace(/.*\n/s, ''))).toEqual([
    '/a.html',
    '/one',
    '/a.html',
    '/two',
    '/last',
  ]);
  expect(it.render.seen.map(({ body }) => body)).toEqual(['', one, two, '']);
});

test.each([
  ['raw UTF-8 in its URL', requestText('/caf\xc3\xa9?q=\xc3\xa9'), 'GET /caf%C3%A9?q=%C3%A9'],
  ['a WebDAV method', requestText('/dav', '', 'MKCOL'), 'MKCOL /dav'],
  ['a stray CRLF after its body', `${post('/form', 'hi')}\r\n`, 'POST /form'],
  [
    'an upgrade to h2c',
    requestText('/a', 'Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n'),
    'GET /a',
  ],
  ['HTTP/1.0 and keep-alive', 'GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n', 'GET /a'],
])('a request with %s is served, and so is the next', async (_, request, seen) => {
  const it = await scene();
  expect(statusesIn(await exchange(it.port, request + request + LAST))).toEqual([200, 200, 200]);
  expect(it.render.seen.map(({ method, url }) => `${method} ${url}`)).toEqual([seen, seen, 'GET /last']);
});

test("a method that Node's parser does not know reaches the render; a standard one in lower case does not", async () => {
  const it = await scene();
  const heads = [];
  it.render.server.on('connection', (socket) =>
    socket.prependListener('data', (bytes) => heads.push(`${bytes}`.split('\r')[0])),
  );
  await exchange(it.port, requestText('/dav', CLOSE, 'VERSION-CONTROL'));
  expect(statusesIn(await exchange(it.port, requestText('/dav', '', 'post')))).toEqual([400]);
  expect(heads).toEqual(['VERSION-CONTROL /dav HTTP/1.1']);
});

test('OPTIONS * is answered here', async () => {
  const it = await scene();
  expect(await exchange(it.port, 'OPTIONS * HTTP/1.0\r\n\r\n')).toMatch(/^HTTP\/1.1 200 .*Allow: .*Content-Length: 0/s);
  expect([statusesIn(await exchange(it.port, requestText('*', CLOSE))), it.render.seen]).toEqual([[400], []]);
});

test('HTTP/1.0 gets a body of unknown length unchunked, and a reset if it breaks off', async () => {
  const it = await scene({ script: (_, response) => response.write('half') || true });
  const [whole, broken] = [await connect(it.port), await connect(it.port)];
  const responses = [];
  it.render.server.on('request', (_, response) => responses.push(response));
  await whole.send('GET /whole HTTP/1.0\r\nConnection: keep-alive\r\n\r\n');
  await whole.received('half');
  responses[0].end(' and half');
  expect(await whole.closed).toMatch(/\r\n\r\nhalf and half$/);
  await broken.send('GET /broken HTTP/1.0\r\n\r\n');
  await broken.received('half');
  it.render.seen[1].socket.destroy();
  expect((await once(broken.socket, 'error'))[0].code).toBe('ECONNRESET');
});

test('a body that nobody reads is skipped, however it arrives, and is never taken for a request', async () => {
  const it = await scene({ farm: '/filter { { /type "allow" /url "/last" } }' });
  for (const request of [post('/denied', LAST), chunked('/denied', LAST)]) {
    const connection = await connect(it.port);
    await connection.send(request.slice(0, -20));
    await connection.received('404');
    await connection.send(request.slice(-20) + LAST);
    expect(statusesIn(await connection.closed)).toEqual([404, 200]);
  }
  expect(it.render.urls()).toEqual(['/last', '/last']);
  expect(await exchange(it.port, requestText('/denied', 'Content-Length: 9000000\r\n', 'POST'))).toMatch(
    /^HTTP\/1.1 404 .*Connection: close/s,
  );
});

test.each([
  [400, 'POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n'],
  [400, 'POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\nContent-Length: 5\r\n\r\n0\r\n\r\n'],
  [400, 'POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: xchunked\r\n\r\n0\r\n\r\n'],
  [400, 'POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding : chunked\r\n\r\n0\r\n\r\n'],
  [400, 'POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\nx\r\n0\r\n\r\n'],
  [400, 'GET /a HTTP/1.1\nHost: a\n\n'],
  [400, '\x16\x03\x01\x02\x00'],
  [414, requestText('/'.padEnd(40_000, 'a'))],
  [417, requestText('/a', 'Expect: more\r\n')],
  [431, requestText('/a', `Cookie: ${'a'.repeat(40_000)}\r\n`)],
  [501, 'POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n'],
  [501, requestText('a:443', '', 'CONNECT')],
  [505, 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'],
])('a refusal with %i ends the connection, and is logged and counted (%#)', async (status, request) => {
  const it = await scene({ settings: ADMIN });
  const answer = await exchange(it.port, requestText('/first') + request + requestText('/smuggled'));
  expect([statusesIn(answer), it.render.urls()]).toEqual([[200, status], ['/first']]);
  expect(it.log.at(-1)).toMatch(new RegExp(`" ${status} none \\[-/-\\]`));
  expect(await it.metric(`responses_total{farm="",status="${Math.floor(status / 100)}xx"}`)).toBe(1);
});

test('a chunk that turns out malformed later gets 400, and the render never sees a complete body', async () => {
  const it = await scene();
  const connection = await connect(it.port);
  await connection.send(chunked('/a', 'half').slice(0, -5));
  await until(() => it.render.seen[0]?.body === 'half');
  await connection.send('zz\r\n');
  expect(statusesIn(await connection.closed)).toEqual([400]);
  await until(() => it.render.seen[0].socket.destroyed);
  expect(it.log.filter((line) => line.includes('"POST /a"'))).toEqual([expect.stringContaining(' 400 ')]);
});

test.each(['Content-Length: 9\r\n\r\nhalf', 'Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n'])(
  'an upload that is abandoned never looks complete to the render: %j',
  async (rest) => {
    const it = await scene();
    const connection = await connect(it.port);
    await connection.send(`PUT /a HTTP/1.1\r\nHost: a\r\n${rest}`);
    await until(() => it.render.seen[0]?.body === 'half');
    const answered = [];
    it.render.script = ({ url }) => void answered.push(url);
    connection.socket.destroy();
    await until(() => it.render.seen[0].socket.destroyed);
    await it.get('/next');
    expect([answered, it.render.urls(), it.log.join().includes('failed')]).toEqual([['/next'], ['/a', '/next'], false]);
  },
);

test('a visitor who half-closes gets each answer to its end', async () => {
  const large = 'x'.repeat(5_000_000);
  const it = await scene({ script: (request, response) => request.url === '/large.bin' && response.end(large) });
  const connection = await connect(it.port);
  connection.socket.end(requestText('/large.bin') + post('/form', 'hi') + requestText('/large.bin'));
  const text = await connection.closed;
  expect([statusesIn(text), text.endsWith(`\r\n${large}`)]).toEqual([[200, 200, 200], true]);
});

test('after a half-close and 2 s without an answer the visitor has left: a GET is broken off, and a POST is not', async () => {
  const it = await scene({ script: () => true });
  const connections = [await connect(it.port), await connect(it.port)];
  connections[0].socket.end(requestText('/search'));
  await until(() => it.render.seen.length === 1);
  connections[1].socket.end(post('/order', 'hi'));
  await until(() => it.render.seen[1]?.body === 'hi');
  await it.settle();
  it.clock.advance(1999);
  await it.settle();
  expect(connections.map(({ socket }) => socket.destroyed)).toEqual([false, false]);
  it.clock.advance(1);
  expect(await Promise.all(connections.map(({ closed }) => closed))).toEqual(['', '']);
  await until(() => it.render.seen[0].socket.destroyed);
  expect(it.render.seen[1].socket.destroyed).toBe(false);
  expect(it.log.join('\n')).toContain('"GET /search" 499 none');
});

test('a visitor who does not read is not answered further, until they do', async () => {
  const it = await scene({ script: (_, response) => response.end('x'.repeat(500_000)) });
  await it.get('/a.html');
  const { socket, send } = await connect(it.port);
  socket.removeAllListeners('data').pause();
  await send(requestText('/a.html').repeat(199) + requestText('/a.html', CLOSE));
  const hits = () => it.log.filter((entry) => entry.includes(' hit ')).length;
  await it.flush('/barrier', 'Test');
  expect(hits()).toBeLessThan(100);
  await once(socket.resume(), 'close');
  expect(hits()).toBe(200);
});

test.each(['HTTP/1.0', 'HTTP/1.1'])(
  'a stop lets an answer to %s finish that the visitor has yet to read',
  async (protocol) => {
    const large = 'x'.repeat(20_000_000);
    const it = await scene({ timeouts: { stopMs: 20_000 }, script: (_, response) => response.end(large) });
    await it.get('/a.bin');
    const connection = await connect(it.port);
    connection.socket.pause();
    await connection.send(`GET /a.bin ${protocol}\r\nHost: a\r\n\r\n`);
    await it.settle();
    const stopping = it.server.stop();
    await until(() =>
      it.settle().then(
        () => false,
        () => true,
      ),
    );
    connection.socket.resume();
    expect((await connection.closed).endsWith(`\r\n${large}`)).toBe(true);
    await stopping;
  },
);
