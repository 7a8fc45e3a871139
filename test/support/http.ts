import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { onTestFinished, vi } from 'vitest';

/** A barrier. */
export function gate<T = void>() {
  let open: (value: T) => void = () => {};
  const opened = new Promise<T>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** For what happens in the background, with no event to wait for. */
export const until = (condition: () => unknown) => vi.waitUntil(condition, { interval: 5, timeout: 60_000 });

/** A scripted render. By default it answers `<url> v<version>`. */
export async function startRender(script?, { tls = undefined, host = '127.0.0.1' } = {}) {
  const listener = async (request, response) => {
    const seen = {
      method: request.method,
      url: request.url,
      headers: request.headers,
      socket: request.socket,
      body: '',
    };
    render.seen.push(seen);
    if (!render.streams) {
      try {
        for await (const chunk of request) seen.body += chunk;
      } catch {
        return;
      }
    }
    const handled = await render.script?.(request, response);
    if (!handled && !response.headersSent && !response.destroyed) response.end(`${request.url} v${render.version}`);
  };
  const options = { maxHeaderSize: 65536, requireHostHeader: false };
  const server = tls ? https.createServer({ ...tls, ...options }, listener) : http.createServer(options, listener);
  const render = {
    server,
    script,
    port: 0,
    version: 1,
    /** Leaves the request's body to the script. */
    streams: false,
    seen: [],
    urls: () => render.seen.map(({ url }) => url),
    async start() {
      await once(server.listen({ port: render.port, host, backlog: 2048 }), 'listening');
      render.port = server.address().port;
    },
    async stop() {
      const closed = new Promise((done) => server.close(done));
      server.closeAllConnections();
      await closed;
    },
    /** Holds the next request for `url` until `open` is called, and answers with the version that it found. */
    hold(url: string) {
      const [arrived, release, earlier] = [gate(), gate(), render.script];
      render.script = async (request, response) => {
        if (request.url !== url) return earlier?.(request, response);
        render.script = earlier;
        const { version } = render;
        arrived.open();
        await release.opened;
        return (await earlier?.(request, response)) ?? response.end(`${url} v${version}`);
      };
      return { arrived: arrived.opened, open: release.open };
    },
  };
  await render.start();
  onTestFinished(() => void server.close().closeAllConnections());
  return render;
}

/** Sends a request on a connection of its own, and resolves when the head has come. */
export function open(port: number, path: string, { body = undefined, tls = undefined, ...options } = {}) {
  const outgoing = (tls ? https : http).request({
    host: '127.0.0.1',
    port,
    path,
    agent: false,
    maxHeaderSize: 200_000,
    ...tls,
    ...options,
  });
  const answered = new Promise<http.IncomingMessage>((resolve, reject) =>
    outgoing.on('response', resolve).on('error', reject),
  );
  outgoing.end(body);
  return Object.assign(answered, { outgoing });
}

export async function collect(response: http.IncomingMessage) {
  const chunks = [];
  for await (const chunk of response) chunks.push(chunk);
  const bytes = Buffer.concat(chunks);
  const { statusCode: status, headers } = response;
  return { status, headers, bytes, text: bytes.toString(), info: headers['x-cache-info'] };
}

export const ask = async (port: number, path: string, options = {}) => collect(await open(port, path, options));

/** A bare connection, for bytes that no client would send. */
export async function connect(port: number, options = {}) {
  const socket = net.connect({ port, host: '127.0.0.1', noDelay: true, ...options });
  socket.on('error', () => {});
  await once(socket, 'connect');
  let text = '';
  socket.on('data', (chunk) => {
    text += chunk.toString('latin1');
  });
  const closed = new Promise<string>((done) => socket.once('close', () => done(text)));
  onTestFinished(() => void socket.destroy());
  return {
    socket,
    closed,
    text: () => text,
    send: (bytes: string) => new Promise((done) => socket.write(bytes, 'latin1', done)),
    /** Resolves with all that has come, once that holds `expected`. */
    async received(expected: string) {
      await until(() => text.includes(expected));
      return text;
    },
  };
}

/** Sends bytes, and returns all that comes until the server closes. */
export async function exchange(port: number, bytes: string) {
  const connection = await connect(port);
  await connection.send(bytes);
  return connection.closed;
}

export async function freePort() {
  const server = net.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await new Promise((done) => server.close(done));
  return port;
}

export const requestText = (path: string, more = '', method = 'GET') =>
  `${method} ${path} HTTP/1.1\r\nHost: a\r\n${more}\r\n`;
export const CLOSE = 'Connection: close\r\n';
export const UPGRADE =
  'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n';
export const statusesIn = (text: string) =>
  [...text.matchAll(/HTTP\/1\.1 (\d{3}) /g)].map(([, status]) => Number(status));
