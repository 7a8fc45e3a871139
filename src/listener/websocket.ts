// Relays a WebSocket that a render has accepted. The handshake has gone to the render as an ordinary request, so
// http-proxy sends none: it reads the 101, passes it on, and joins the two sides.
import { Agent, IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import httpProxy from 'http-proxy';

export const UPGRADE_LINES = 'Connection: Upgrade\r\nUpgrade: websocket\r\n';
/** A peer that vanishes without a word would otherwise hold both sockets for good. */
const KEEP_ALIVE_PROBE_MS = 60_000;

/**
 * A render's socket with its 101 put back in front. http-proxy cannot be given the socket itself: Node 24's HTTP client
 * refuses one that has unread bytes, and a render may send frames straight after its 101.
 */
class UpgradedStream extends Duplex {
  constructor(
    private readonly socket: Socket,
    head: string,
  ) {
    super();
    this.push(head, 'latin1');
    socket
      .on('data', (chunk: Buffer) => this.push(chunk) || socket.pause())
      .on('end', () => this.push(null))
      .on('error', () => {})
      .once('close', () => socket.readableEnded || this.destroy());
  }

  override _read(): void {
    this.socket.resume();
  }

  /** A failed write is not passed on, because that would discard what has been read from the render. */
  override _write(chunk: Buffer, _encoding: BufferEncoding, done: () => void): void {
    this.socket.write(chunk, () => done());
  }

  override _final(done: () => void): void {
    // This may run inside the read that brought the 101. Shutting TLS down there loses the records that follow it.
    setImmediate(() => this.socket.end(() => done()));
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.socket.destroy();
    done(error);
  }

  // http-proxy calls these three as it would on a socket.
  setTimeout(ms: number): void {
    this.socket.setTimeout(ms);
  }

  setNoDelay(noDelay: boolean): void {
    this.socket.setNoDelay(noDelay);
  }

  setKeepAlive(isEnabled: boolean, delayMs: number): void {
    this.socket.setKeepAlive(isEnabled, delayMs);
  }
}

/**
 * `head` is the 101 as the visitor is to get it; `early` is what they sent behind their handshake. `onRenderEnd` is
 * called once all that the render sent has been written to the visitor's socket, which the caller must then close.
 */
export function relayWebSocket(
  visitor: Socket,
  renderSocket: Socket,
  head: string,
  early: string,
  onRenderEnd: () => void,
): void {
  const render = new UpgradedStream(renderSocket, head);
  visitor.once('close', () => (visitor.readableEnded ? render.end(() => render.destroy()) : render.destroy()));
  render.once('end', () => {
    onRenderEnd();
    render.destroy();
  });
  render.once('close', () => render.readableEnded || visitor.destroy());
  // http-proxy writes the 101 as a string, in which each character is one byte.
  visitor.setDefaultEncoding('latin1');

  const handshake = Object.assign(new IncomingMessage(visitor), {
    method: 'GET',
    url: '/',
    headers: { upgrade: 'websocket' },
  });
  const agent = Object.assign(new Agent(), { createConnection: () => render });
  const proxy = httpProxy.createProxyServer({ target: 'http://render.invalid', agent });
  proxy.on('proxyReqWs', (outgoing) => Object.assign(outgoing, { end: () => outgoing, maxHeaderSize: head.length }));
  proxy.on('open', () => {
    for (const side of [visitor, render]) side.setKeepAlive(true, KEEP_ALIVE_PROBE_MS);
    // http-proxy would put these bytes back into the visitor's socket, which fails once that has been half-closed.
    if (early !== '') render.write(early, 'latin1');
  });
  proxy.ws(handshake, visitor, Buffer.alloc(0), {}, () => visitor.destroy());
}
