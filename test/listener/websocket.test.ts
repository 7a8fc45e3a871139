import { once } from 'node:events';
import { expect, test } from 'vitest';
import { certificateFiles, certificateFor } from '../support/certificates.ts';
import { connect, exchange, requestText, startRender, statusesIn, UPGRADE, until } from '../support/http.ts';
import { scene } from '../support/scene.ts';
import { site } from '../support/site.ts';

const ACCEPTED = 'HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n';

/** Makes the render accept upgrades, greet, and echo. */
function acceptUpgrades({ server }, protocol = 'websocket') {
  const accepted = [];
  server.on('upgrade', (request, socket) => {
    accepted.push(request);
    socket
      .on('error', () => {})
      .write(`HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: ${protocol}\r\nX-Internal: secret\r\n\r\nhello `);
    socket.pipe(socket);
  });
  return accepted;
}

test.each([
  ['//%ff@x/../a?b', '/a?b'],
  ['/a/%2Bb/http:/c?d=//e?f=http://g', '/a/%2Bb/http:/c?d=//e?f=http://g'],
])('the handshake for %s reaches the render as %s, and bytes then pass both ways', async (target, sent) => {
  const it = await site('Header unset X-Internal\nHeader always set X-Frame-Options DENY');
  const accepted = acceptUpgrades(it.render);
  const connection = await connect(it.port);
  await connection.send(`${requestText(target, UPGRADE)}early `);
  await connection.received('hello early ');
  const frames = `HTTP/1.1 100 \xff${'x'.repeat(3_000_000)}!`;
  await connection.send(frames);
  const [head, rest] = (await connection.received('!')).split('\r\n\r\n');
  expect(rest === `hello early ${frames}`).toBe(true);
  expect(head).toMatch(/^HTTP\/1.1 101 (?=.*x-frame-options: DENY)(?=.*upgrade: websocket)(?!.*secret)/is);
  expect(accepted.map(({ url }) => url)).toEqual([sent]);
  expect(it.log.at(-1)).toContain(' 101 none ');
});

test('a visitor who half-closes behind early bytes still gets the 101 and what follows it', async () => {
  const it = await scene();
  const upgrade = once(it.render.server, 'upgrade');
  const connection = await connect(it.port);
  connection.socket.end(`${requestText('/chat', UPGRADE)}early`);
  const [, socket] = await upgrade;
  await it.settle();
  socket.write(`${ACCEPTED}hello `);
  socket.pipe(socket);
  expect(await connection.closed).toMatch(/^HTTP\/1.1 101 .*\r\n\r\nhello early$/s);
});

test('a visitor who half-closes at once gets every record that a TLS render sends with its 101', async () => {
  const tls = await certificateFor('127.0.0.1');
  const it = await scene({
    renders: [await startRender(undefined, { tls })],
    render: '/secure "1"',
    settings: { certificateFiles: certificateFiles({ renderCa: tls.cert }) },
  });
  const upgrade = once(it.render.server, 'upgrade');
  const connection = await connect(it.port);
  connection.socket.end(requestText('/chat', UPGRADE));
  const [, socket] = await upgrade;
  await it.settle();
  const frames = 'x'.repeat(60_000);
  socket.end(ACCEPTED + frames);
  expect((await connection.closed).split('\r\n\r\n')[1]?.length).toBe(frames.length);
});

test('a visitor with early bytes gets what the render sent before it reset the connection', async () => {
  const it = await scene();
  it.render.server.on('upgrade', (_, socket) => socket.write(`${ACCEPTED}bye`, () => socket.resetAndDestroy()));
  expect(await exchange(it.port, `${requestText('/chat', UPGRADE)}early`)).toMatch(/^HTTP\/1.1 101 .*\r\n\r\nbye$/s);
});

test('a visitor who still sends after the render has closed gets all that the render sent', async () => {
  const it = await scene();
  const upgrade = once(it.render.server, 'upgrade');
  const connection = await connect(it.port);
  connection.socket.pause();
  await connection.send(requestText('/chat', UPGRADE));
  const [, socket] = await upgrade;
  // More than the visitor's side takes unread, so that the rest waits in the server's send queue.
  const frames = 'x'.repeat(500_000);
  await once(socket.resume().end(ACCEPTED + frames), 'close');
  await it.settle();
  it.clock.run(10_000);
  await connection.send('ping');
  await it.settle();
  connection.socket.resume();
  expect((await connection.closed).split('\r\n\r\n')[1]?.length).toBe(frames.length);
});

test('a handshake that is accepted during a stop is answered and closed, and does not hold the stop up', async () => {
  const it = await scene({ timeouts: { stopMs: 600_000 } });
  const upgrade = once(it.render.server, 'upgrade');
  const [idle, connection] = [await connect(it.port), await connect(it.port, { allowHalfOpen: true })];
  await idle.send(requestText('/a.html'));
  await idle.received('v1');
  await connection.send(requestText('/chat', UPGRADE));
  const [, socket] = await upgrade;
  const stopped = it.server.stop();
  await idle.closed;
  socket.write(ACCEPTED);
  await Promise.all([once(connection.socket, 'end'), once(socket.resume(), 'end'), stopped]);
  expect(statusesIn(connection.text())).toEqual([101]);
});

test('a stop does not wait for a visitor who stays after the render has closed', async () => {
  const it = await scene({ timeouts: { stopMs: 600_000 } });
  it.render.server.on('upgrade', (_, socket) => socket.end(`${ACCEPTED}bye`));
  const connection = await connect(it.port, { allowHalfOpen: true });
  connection.socket.write(requestText('/chat', UPGRADE));
  await once(connection.socket, 'end');
  await it.server.stop();
  expect(connection.text()).toMatch(/\r\n\r\nbye$/);
});

test.each([
  ['that is not ASCII', 'caf\xc3\xa9'],
  ['of 20 kB', 'a'.repeat(20_000)],
])('a header %s in a 101 arrives unchanged', async (_, value) => {
  const it = await scene();
  const head = ACCEPTED.replace(/\r\n$/, `x-note: ${value}\r\n\r\n`);
  it.render.server.on('upgrade', (_, socket) => socket.end(head, 'latin1'));
  expect(await exchange(it.port, requestText('/chat', UPGRADE))).toContain(`x-note: ${value}\r\n`);
});

test('when either side goes, so does the other', async () => {
  const it = await scene();
  const accepted = acceptUpgrades(it.render);
  for (const [index, leave] of ['destroy', 'resetAndDestroy'].flatMap((how) => [how, how]).entries()) {
    const connection = await connect(it.port);
    await connection.send(requestText('/chat', UPGRADE));
    await connection.received('hello');
    const sockets = [connection.socket, accepted[index].socket];
    sockets[index % 2][leave]();
    await until(() => sockets.every(({ destroyed }) => destroyed));
  }
});

test('any answer but 101 is an ordinary reply, with error pages and header rules', async () => {
  const it = await site(
    'DispatcherPassError 1\nErrorDocument 500 "sorry about that"\nHeader unset X-Internal\nHeader always set X-Frame-Options DENY',
    {
      script: ({ url }, response) =>
        response.writeHead(url === '/broken' ? 500 : 200, { 'X-Internal': 'secret' }).end('a stack trace'),
    },
  );
  const [broken, plain] = [
    await exchange(it.port, requestText('/broken', UPGRADE)),
    await exchange(it.port, requestText('/plain', UPGRADE)),
  ];
  expect(broken).toMatch(/^HTTP\/1.1 500 .*X-Frame-Options: DENY.*sorry about that$/s);
  expect(plain).toMatch(/^HTTP\/1.1 200 .*X-Frame-Options: DENY.*a stack trace/s);
  expect(broken + plain).not.toContain('secret');
});

test('a render that switches to another protocol opens no tunnel', async () => {
  const it = await scene();
  acceptUpgrades(it.render, 'h2c');
  expect(statusesIn(await exchange(it.port, requestText('/chat', UPGRADE)))).toEqual([502]);
});

test('a proxy rule can test for Upgrade, and relays the WebSocket', async () => {
  const it = await site(
    'RewriteEngine On\nRewriteCond %{HTTP:Upgrade} websocket\nRewriteRule ^/(.*) ws://127.0.0.1:${PORT}/ws/$1 [P]',
  );
  const accepted = acceptUpgrades(it.render);
  const connection = await connect(it.port);
  await connection.send(requestText('/chat', UPGRADE));
  await connection.received('hello');
  expect(accepted[0].url).toBe('/ws/chat');
  await Promise.all([it.server.stop(), once(connection.socket, 'close')]);
});

test('a visitor who sends but does not read loses the tunnel when the render resets', async () => {
  const it = await scene();
  const upgrade = once(it.render.server, 'upgrade');
  const connection = await connect(it.port);
  await connection.send(requestText('/chat', UPGRADE));
  const [, socket] = await upgrade;
  socket.on('error', () => {}).write(ACCEPTED);
  await connection.received('\r\n\r\n');
  connection.socket.pause();
  socket.write(Buffer.alloc(64 * 1024 * 1024));
  // Until every buffer on the way is full, and the server has stopped reading from the render.
  for (let before = -1; before !== socket._handle.writeQueueSize; ) {
    before = socket._handle.writeQueueSize;
    for (let round = 0; round < 5; round++) await it.settle();
  }
  socket.resetAndDestroy();
  await until(() => {
    connection.socket.write('frame');
    return connection.socket.destroyed;
  });
  expect(connection.socket.errored).toMatchObject({ code: expect.stringMatching(/EPIPE|ECONNRESET/) });
});
